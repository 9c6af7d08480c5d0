//! Lifts the cooperative count.

use std::pin::Pin;
use std::task::{Context, Poll};

use pin_project_lite::pin_project;

use crate::raw::current;

/// Lets `inner` take any number of ready join handles and sleeps in one poll.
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
