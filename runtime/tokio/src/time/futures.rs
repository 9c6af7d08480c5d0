//! Flyball's timer futures, made `!Unpin` as tokio's are, so that what builds here builds on tokio.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use pin_project_lite::pin_project;

use super::error::Elapsed;
use super::{Duration, Instant};

/// Waits until `duration` has passed.
///
/// # Panics
///
/// Outside a runtime with timers enabled, as do the other functions that make a timer.
#[inline]
#[track_caller]
pub fn sleep(duration: Duration) -> Sleep {
    Sleep::new(flyball::time::sleep(duration))
}

/// Waits until `deadline`.
#[inline]
#[track_caller]
pub fn sleep_until(deadline: Instant) -> Sleep {
    Sleep::new(flyball::time::sleep_until(deadline))
}

/// Runs `future`, and gives up once `duration` has passed.
#[inline(always)]
#[track_caller]
pub fn timeout<F: IntoFuture>(duration: Duration, future: F) -> Timeout<F::IntoFuture> {
    Timeout {
        inner: flyball::time::timeout(duration, future),
    }
}

/// Runs `future`, and gives up at `deadline`.
#[inline(always)]
#[track_caller]
pub fn timeout_at<F: IntoFuture>(deadline: Instant, future: F) -> Timeout<F::IntoFuture> {
    Timeout {
        inner: flyball::time::timeout_at(deadline, future),
    }
}

pin_project! {
    /// The future of [`sleep`] and [`sleep_until`]. Dropping it cancels the timer.
    #[project(!Unpin)]
    #[must_use = "futures do nothing unless you `.await` or poll them"]
    pub struct Sleep {
        inner: flyball::time::Sleep,
        started: bool,
    }
}

impl Sleep {
    #[inline]
    fn new(inner: flyball::time::Sleep) -> Self {
        Self {
            inner,
            started: false,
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
        self.start().reset(deadline);
    }

    #[inline]
    fn start(self: Pin<&mut Self>) -> Pin<&mut flyball::time::Sleep> {
        let this = self.project();
        *this.started = true;
        Pin::new(this.inner)
    }
}

impl Future for Sleep {
    type Output = ();

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        self.start().poll(cx)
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
    pub struct Timeout<T> {
        #[pin]
        inner: flyball::time::Timeout<T>,
    }
}

impl<T> Timeout<T> {
    /// The future that is being timed.
    pub fn get_ref(&self) -> &T {
        self.inner.get_ref()
    }

    /// The future that is being timed.
    pub fn get_mut(&mut self) -> &mut T {
        self.inner.get_mut()
    }

    /// Cancels the timer, and returns the future.
    pub fn into_inner(self) -> T {
        self.inner.into_inner()
    }
}

impl<T: Future> Future for Timeout<T> {
    type Output = Result<T::Output, Elapsed>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.project().inner.poll(cx)
    }
}

impl<T: fmt::Debug> fmt::Debug for Timeout<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.fmt(f)
    }
}
