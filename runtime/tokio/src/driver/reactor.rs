//! Turns a current-thread tokio runtime, or waits in it.

use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll};
use std::time::Duration;

use real_tokio::runtime::Runtime;

#[cfg(target_os = "linux")]
use super::alarm::Alarm;
use super::doorbell::Doorbell;
use super::libraries::{EMPTY_PASS, Libraries, may_warn};

/// A longer park returns early, so that no deadline can overflow.
const LONGEST_PARK: Duration = Duration::from_secs(24 * 60 * 60);

/// How late tokio's timers can be: they round the deadline up to a millisecond, and the present
/// down.
const TOKIO_TIMER_ERROR: Duration = Duration::from_millis(2);

/// What ends a park when its time is up.
enum Timer {
    #[cfg(target_os = "linux")]
    Alarm(Alarm),
    /// Tokio's timer, which is coarse, but does not keep I/O waiting.
    Tokio,
    /// Tokio's timer and, for the last stretch, the doorbell's. For a runtime without I/O.
    Doorbell,
}

/// The part of the driver that one thread at a time holds.
pub(super) struct Reactor {
    timer: Timer,
    libraries: Libraries,
    runtime: Runtime,
}

impl Reactor {
    pub(super) fn new(runtime: Runtime, has_io: bool) -> Self {
        let timer = if has_io {
            Timer::for_io(&runtime)
        } else {
            Timer::Doorbell
        };
        Self {
            timer,
            libraries: Libraries::new(runtime.metrics()),
            runtime,
        }
    }

    /// Delivers the events that are ready, and returns the time spent on libraries' tasks.
    pub(super) fn turn(&mut self) -> Duration {
        let mut turn = self.libraries.begin_turn();
        let mut started = false;
        #[cfg(tokio_unstable)]
        let mut hidden = super::unstable::hide_block_on();
        self.runtime.block_on(poll_fn(|cx| {
            #[cfg(tokio_unstable)]
            drop(hidden.take());
            if started && !turn.as_mut().is_some_and(|turn| turn.end_pass()) {
                return Poll::Ready(());
            }
            started = true;
            // Between two polls of a future that has woken itself, tokio makes one pass over its
            // tasks and checks for I/O without waiting.
            cx.waker().wake_by_ref();
            Poll::Pending
        }));
        let Some(spent) = turn.map(|turn| turn.spent()) else {
            return Duration::ZERO;
        };
        self.libraries.review(false);
        spent
    }

    /// Delivers events until the doorbell rings or `timeout` has passed, or for less long.
    pub(super) fn park(&mut self, doorbell: &Doorbell, timeout: Option<Duration>) {
        let review = self.libraries.next_review();
        // Tasks that get busy in an open-ended park would never be reviewed.
        doorbell.ring_for_libraries(review.is_none() && may_warn());
        let limits = timeout.into_iter().chain(review);
        match (limits.min().map(|t| t.min(LONGEST_PARK)), &mut self.timer) {
            (None, _) => self.wait(doorbell),
            (Some(Duration::ZERO), _) => _ = self.turn(),
            #[cfg(target_os = "linux")]
            (Some(timeout), Timer::Alarm(alarm)) => {
                alarm.set(timeout);
                wait(&self.runtime, doorbell, |cx| alarm.has_gone_off(cx));
            }
            (Some(timeout), Timer::Tokio) => self.sleep(doorbell, timeout),
            (Some(timeout), Timer::Doorbell) if timeout > TOKIO_TIMER_ERROR => {
                self.sleep(doorbell, timeout - TOKIO_TIMER_ERROR);
            }
            (Some(timeout), Timer::Doorbell) => self.nap(doorbell, timeout),
        }
        let rang = doorbell.reset();
        self.libraries.review(!rang);
    }

    /// Waits for the doorbell alone.
    pub(super) fn wait(&self, doorbell: &Doorbell) {
        wait(&self.runtime, doorbell, |_| false);
    }

    /// Waits on tokio's own timer.
    pub(super) fn sleep(&self, doorbell: &Doorbell, timeout: Duration) {
        let _context = self.runtime.enter();
        let mut sleep = pin!(real_tokio::time::sleep(timeout));
        wait(&self.runtime, doorbell, |cx| {
            sleep.as_mut().poll(cx).is_ready()
        });
    }

    /// Turns once, and says whether libraries' tasks had nothing to do.
    pub(super) fn turn_finds_no_work(&mut self) -> bool {
        self.turn() <= EMPTY_PASS
    }

    /// Turns once, then waits outside tokio, which delivers nothing meanwhile.
    pub(super) fn nap(&mut self, doorbell: &Doorbell, timeout: Duration) {
        if self.turn_finds_no_work() {
            doorbell.wait(timeout);
        }
    }

    /// Drops tokio's tasks and waits for its blocking threads.
    pub(super) fn shut_down(self, patience: Duration) {
        drop(self.timer);
        self.runtime.shutdown_timeout(patience);
    }
}

impl Timer {
    /// A sandbox may refuse a timer descriptor, and tokio would run there.
    #[cfg(target_os = "linux")]
    fn for_io(runtime: &Runtime) -> Self {
        let _context = runtime.enter();
        Alarm::new().map_or(Self::Tokio, Self::Alarm)
    }

    #[cfg(not(target_os = "linux"))]
    fn for_io(_: &Runtime) -> Self {
        Self::Tokio
    }
}

fn wait(runtime: &Runtime, doorbell: &Doorbell, mut time_is_up: impl FnMut(&mut Context) -> bool) {
    #[cfg(tokio_unstable)]
    let mut hidden = super::unstable::hide_block_on();
    runtime.block_on(poll_fn(|cx| {
        #[cfg(tokio_unstable)]
        drop(hidden.take());
        if doorbell.has_rung(cx.waker()) || time_is_up(cx) {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    }));
}
