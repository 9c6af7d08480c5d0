//! A deadline on another future.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use pin_project_lite::pin_project;

use crate::task::has_budget_remaining;
use crate::time::error::Elapsed;
use crate::time::{Instant, Sleep, sleep_until};

/// Gives `future` until `duration` from now to finish.
///
/// The future is polled before the deadline is checked, so one that is ready always succeeds,
/// and one that never yields cannot be interrupted. A duration too long for the clock, such as
/// [`Duration::MAX`], never elapses.
///
/// ```
/// use flyball::time::{Duration, timeout};
///
/// # #[flyball::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() {
/// let never = std::future::pending::<()>();
/// assert!(timeout(Duration::from_secs(1), never).await.is_err());
/// # }
/// ```
///
/// # Panics
///
/// Outside a runtime.
#[track_caller]
pub fn timeout<F: IntoFuture>(duration: Duration, future: F) -> Timeout<F::IntoFuture> {
    // Not through `timeout_at`: a debug build copies the future at each call.
    #[allow(
        clippy::manual_map,
        reason = "a closure would hide the caller's location"
    )]
    Timeout {
        value: future.into_future(),
        delay: match Instant::now().checked_add(duration) {
            Some(deadline) => Some(sleep_until(deadline)),
            None => None,
        },
    }
}

/// Gives `future` until `deadline` to finish. See [`timeout`].
///
/// # Panics
///
/// Outside a runtime.
#[track_caller]
pub fn timeout_at<F: IntoFuture>(deadline: Instant, future: F) -> Timeout<F::IntoFuture> {
    Timeout {
        value: future.into_future(),
        delay: Some(sleep_until(deadline)),
    }
}

pin_project! {
    /// The future of [`timeout`] and [`timeout_at`].
    #[derive(Debug)]
    #[must_use = "futures do nothing unless you `.await` or poll them"]
    pub struct Timeout<T> {
        #[pin]
        value: T,
        delay: Option<Sleep>,
    }
}

impl<T> Timeout<T> {
    /// The future under the deadline.
    pub fn get_ref(&self) -> &T {
        &self.value
    }

    /// The future under the deadline.
    pub fn get_mut(&mut self) -> &mut T {
        &mut self.value
    }

    /// Cancels the deadline and gives the future back.
    pub fn into_inner(self) -> T {
        self.value
    }
}

impl<T: Future> Future for Timeout<T> {
    type Output = Result<T::Output, Elapsed>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let had_budget = has_budget_remaining();
        if let Poll::Ready(output) = this.value.poll(cx) {
            return Poll::Ready(Ok(output));
        }
        match this.delay {
            Some(delay) => delay.poll_as_timeout(had_budget, cx).map(Err),
            None => Poll::Pending,
        }
    }
}
