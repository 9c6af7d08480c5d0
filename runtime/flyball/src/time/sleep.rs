use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use flyball_control::Nanos;

use super::Instant;
use super::error::Elapsed;
use crate::executor::context::with_runtime;
use crate::raw::current;
use crate::runtime::no_runtime;
use crate::timers::{TimerKey, Timers};
use crate::worker::context;

/// A deadline this long after the start of the poll is set with no read of the clock. That saves
/// most timeouts the read, and few polls last so long that the timer is then due at once.
const FAR_OFF: Nanos = 100_000_000;

/// A sleep that is first polled less than this long after its deadline yields once. Tokio's wait
/// for its next tick of this length, and programs use `sleep(Duration::ZERO)` to let others run.
const JUST_PASSED: Nanos = 1_000_000;

/// Waits until `duration` has passed. On the real clock even a zero duration yields once.
///
/// # Panics
///
/// Panics outside a runtime.
#[track_caller]
#[inline]
pub fn sleep(duration: Duration) -> Sleep {
    sleep_until(Instant::now().saturating_add(duration))
}

/// Waits until `deadline`.
///
/// # Panics
///
/// Panics outside a runtime.
#[track_caller]
#[inline]
pub fn sleep_until(deadline: Instant) -> Sleep {
    Sleep {
        timers: nearest_timers(),
        deadline,
        key: None,
        has_ended: false,
    }
}

#[track_caller]
#[inline(never)]
fn nearest_timers() -> Arc<Timers> {
    let timers = with_runtime(|it| it.config.has_timers.then(|| Arc::clone(it.timers())));
    let Some(timers) = timers else { no_runtime() };
    // Programs match on tokio's words.
    timers.expect(
        "A Tokio 1.x context was found, but timers are disabled. \
         Call `enable_time` on the runtime builder to enable timers.",
    )
}

/// The future of [`sleep`] and [`sleep_until`]. Dropping it cancels the timer.
#[must_use = "futures do nothing unless you `.await` or poll them"]
pub struct Sleep {
    timers: Arc<Timers>,
    deadline: Instant,
    key: Option<TimerKey>,
    /// Whether the deadline has been seen to pass. A clock that steps back does not undo that.
    has_ended: bool,
}

impl Sleep {
    /// When it ends.
    pub fn deadline(&self) -> Instant {
        self.deadline
    }

    /// Whether the deadline has passed.
    pub fn is_elapsed(&self) -> bool {
        self.has_ended || self.timers.clock.now() >= self.due()
    }

    /// Moves the deadline, also after it has passed. A task that is waiting goes on waiting, or is
    /// woken at once if the new deadline has passed.
    pub fn reset(self: Pin<&mut Self>, deadline: Instant) {
        let this = self.get_mut();
        let is_earlier = deadline < std::mem::replace(&mut this.deadline, deadline);
        this.has_ended = false;
        match this.key.take().and_then(|key| this.timers.cancel(key)) {
            // A deadline that moves later is not worth a read of the clock.
            Some(waker) if is_earlier && this.is_elapsed() => {
                this.has_ended = true;
                waker.wake();
            }
            Some(waker) => {
                let by_owner = || this.tell_owner();
                this.key = this.timers.set(this.due(), waker, by_owner).ok();
            }
            None => {}
        }
    }

    /// Polls this as the deadline of a future that has just returned `Pending`. `had_budget` is
    /// what [`has_budget_remaining`](crate::task::has_budget_remaining) said before that poll.
    #[doc(hidden)] // For flyball-tokio.
    #[inline]
    pub fn poll_as_timeout(&mut self, had_budget: bool, cx: &mut Context<'_>) -> Poll<Elapsed> {
        ready!(self.poll_elapsed(cx));
        // A future that spends the whole budget must still time out. One that had none to spend
        // may be ready, and gets another poll.
        if !had_budget || current::has_budget() {
            ready!(current::cooperate(cx));
        }
        Poll::Ready(Elapsed::new())
    }

    #[inline]
    fn due(&self) -> Nanos {
        self.timers.clock.time_of(self.deadline.into_std())
    }

    /// When the current poll began, if it runs on the worker that has these timers.
    #[inline]
    fn owners_time(&self) -> Option<Nanos> {
        context::with_lease(|lease| lease.polling_since(&self.timers))?
    }

    /// Tells the worker of a new first timer, and returns whether that was possible on this thread.
    fn tell_owner(&self) -> bool {
        context::with_lease(|lease| lease.notes_first_timer(&self.timers)) == Some(true)
    }

    /// Polls without drawing on the cooperative budget.
    #[doc(hidden)] // For flyball-tokio.
    #[inline]
    pub fn poll_elapsed(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.has_ended {
            return Poll::Ready(());
        }
        let due = self.due();
        let clock = &self.timers.clock;
        let owners_time = self.owners_time();
        // A timer that is set is checked by the clock, so that a tight loop of polls ends.
        let far_off = self.key.is_none()
            && !clock.is_paused()
            && owners_time.is_some_and(|now| due > now + FAR_OFF);
        if !far_off {
            let now = clock.now();
            if now >= due {
                // A worker goes by the start of the poll, so that its speed does not matter.
                let lateness = owners_time.unwrap_or(now).saturating_sub(due);
                // Every deadline from before the clock's start is due at zero.
                let just_passed = lateness < JUST_PASSED && due > 0 && !clock.is_paused();
                return self.end(just_passed, cx);
            }
        }
        if let Some(key) = &self.key {
            if self.timers.rewake(key, cx.waker()) {
                return Poll::Pending;
            }
            if self.is_elapsed() {
                return self.end(false, cx);
            }
            self.cancel();
        }
        let by_owner = || self.tell_owner();
        match self.timers.set(due, cx.waker().clone(), by_owner) {
            Ok(key) => self.key = Some(key),
            // Shutdown cancels the task as soon as it yields.
            Err(_) if context::with_lease(|it| it.workers.is_closing()) == Some(true) => {
                cx.waker().wake_by_ref()
            }
            Err(_) => panic!(
                "A Tokio 1.x context was found, but it is being shutdown. Flyball's timers stop with their runtime, so keep it alive."
            ),
        }
        Poll::Pending
    }

    #[inline]
    fn end(&mut self, just_passed: bool, cx: &mut Context<'_>) -> Poll<()> {
        self.has_ended = true;
        if just_passed && self.key.is_none() {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        self.cancel();
        Poll::Ready(())
    }

    #[inline]
    fn cancel(&mut self) {
        if let Some(key) = self.key.take() {
            self.timers.cancel(key);
        }
    }
}

impl Future for Sleep {
    type Output = ();

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        ready!(self.poll_elapsed(cx));
        current::cooperate(cx)
    }
}

impl Drop for Sleep {
    #[inline]
    fn drop(&mut self) {
        self.cancel();
    }
}

impl UnwindSafe for Sleep {}
impl RefUnwindSafe for Sleep {}

impl fmt::Debug for Sleep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sleep")
            .field("deadline", &self.deadline)
            .finish_non_exhaustive()
    }
}
