//! Lifts the cooperative count.

use std::pin::Pin;
use std::task::{Context, Poll};

use pin_project_lite::pin_project;

use crate::raw::current;

/// Whether a join handle or a timer that is ready would say so, and not make the task yield.
#[inline]
pub fn has_budget_remaining() -> bool {
    current::has_budget()
}

/// Lets `inner` take any number of ready results in one poll, from join handles, timers and the
/// resources of the runtime's driver.
///
/// Otherwise they make a task yield after 128. The time is still charged to the task, but a loop
/// that never suspends then keeps its thread.
pub fn unconstrained<F>(inner: F) -> Unconstrained<F> {
    Unconstrained { inner }
}

pin_project! {
    /// The future of [`unconstrained`].
    #[derive(Debug)]
    #[must_use = "futures do nothing unless you `.await` or poll them"]
    pub struct Unconstrained<F> {
        #[pin]
        inner: F,
    }
}

impl<F: Future> Future for Unconstrained<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        current::without_bound(|| self.project().inner.poll(cx))
    }
}
