//! Flyball's timer futures, made `!Unpin` as tokio's are, so that what builds here builds on tokio.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use pin_project_lite::pin_project;

use super::error::Elapsed;
use super::{Duration, Instant, LONGEST_DELAY};

/// Waits until `duration` has passed.
///
/// # Panics
///
/// Outside a runtime with timers enabled, as do the other functions that make a timer.
#[inline]
#[track_caller]
pub fn sleep(duration: Duration) -> Sleep {
    Sleep::new(flyball::time::sleep(duration.min(LONGEST_DELAY)))
}

/// Waits until `deadline`.
#[inline]
#[track_caller]
pub fn sleep_until(deadline: Instant) -> Sleep {
    Sleep::new(flyball::time::sleep_until(deadline))
}

/// Runs `future`, and gives up once `duration` has passed.
#[track_caller]
pub fn timeout<F: IntoFuture>(duration: Duration, future: F) -> Timeout<F::IntoFuture> {
    // Not a wrapper of Flyball's: a debug build copies the future at each call.
    #[allow(
        clippy::manual_map,
        reason = "a closure would hide the caller's location"
    )]
    Timeout {
        value: future.into_future(),
        delay: match Instant::now().checked_add(duration) {
            Some(deadline) => Some(flyball::time::sleep_until(deadline)),
            None => None,
        },
    }
}

/// Runs `future`, and gives up at `deadline`.
#[track_caller]
pub fn timeout_at<F: IntoFuture>(deadline: Instant, future: F) -> Timeout<F::IntoFuture> {
    Timeout {
        value: future.into_future(),
        delay: Some(flyball::time::sleep_until(deadline)),
    }
}

pin_project! {
    /// The future of [`sleep`] and [`sleep_until`]. Dropping it cancels the timer.
    #[project(!Unpin)]
    #[must_use = "futures do nothing unless you `.await` or poll them"]
    pub struct Sleep {
        inner: flyball::time::Sleep,
        started: bool,
        // The waker of the last poll, if that was ready. Tokio keeps it too, and hand-written
        // futures count on that when they reset a sleep and do not poll it again.
        last_poller: Option<Waker>,
    }
}

impl Sleep {
    #[inline]
    fn new(inner: flyball::time::Sleep) -> Self {
        Self {
            inner,
            started: false,
            last_poller: None,
        }
    }

    /// When it ends.
    #[inline]
    pub fn deadline(&self) -> Instant {
        self.inner.deadline()
    }

    /// Whether the deadline has passed, and the sleep has been polled or reset.
    ///
    /// So a `select!` branch with the condition `!sleep.is_elapsed()` is polled at least once.
    #[inline]
    pub fn is_elapsed(&self) -> bool {
        self.started && self.inner.is_elapsed()
    }

    /// Moves the deadline, also after it has passed.
    #[inline]
    pub fn reset(self: Pin<&mut Self>, deadline: Instant) {
        let this = self.project();
        *this.started = true;
        Pin::new(&mut *this.inner).reset(deadline);
        if let Some(waker) = this.last_poller.take() {
            let polled = this.inner.poll_elapsed(&mut Context::from_waker(&waker));
            if polled.is_ready() {
                waker.wake();
            }
        }
    }
}

impl Future for Sleep {
    type Output = ();

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let this = self.project();
        *this.started = true;
        let polled = Pin::new(this.inner).poll(cx);
        *this.last_poller = polled.is_ready().then(|| cx.waker().clone());
        polled
    }
}

impl fmt::Debug for Sleep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.fmt(f)
    }
}

pin_project! {
    /// The future of [`timeout`] and [`timeout_at`].
    #[project(!Unpin)]
    #[must_use = "futures do nothing unless you `.await` or poll them"]
    #[derive(Debug)]
    pub struct Timeout<T> {
        #[pin]
        value: T,
        delay: Option<flyball::time::Sleep>,
    }
}

impl<T> Timeout<T> {
    /// The future that is being timed.
    pub fn get_ref(&self) -> &T {
        &self.value
    }

    /// The future that is being timed.
    pub fn get_mut(&mut self) -> &mut T {
        &mut self.value
    }

    /// Cancels the timer, and returns the future.
    pub fn into_inner(self) -> T {
        self.value
    }
}

impl<T: Future> Future for Timeout<T> {
    type Output = Result<T::Output, Elapsed>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let had_budget = flyball::task::has_budget_remaining();
        if let Poll::Ready(output) = this.value.poll(cx) {
            return Poll::Ready(Ok(output));
        }
        match this.delay {
            Some(delay) => delay.poll_as_timeout(had_budget, cx).map(Err),
            None => Poll::Pending,
        }
    }
}
