//! Cooperative yielding. The budget is tokio's own, and join handles and timers draw on it too.

#[doc(no_inline)]
pub use real_tokio::task::coop::{
    Coop, RestoreOnPending, consume_budget, cooperative, has_budget_remaining, poll_proceed,
};

use std::pin::Pin;
use std::task::{Context, Poll};

use pin_project_lite::pin_project;

pin_project! {
    /// The future that [`unconstrained`] returns.
    #[must_use = "futures do nothing unless polled"]
    #[derive(Debug)]
    pub struct Unconstrained<F> {
        #[pin]
        future: F,
    }
}

/// Lifts the budget for `inner`, so that no ready resource makes it yield.
pub fn unconstrained<F>(inner: F) -> Unconstrained<F> {
    Unconstrained { future: inner }
}

impl<F: Future> Future for Unconstrained<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        // A runtime with no driver has only Flyball's count, and one of a library only tokio's.
        let future = flyball::task::unconstrained(self.project().future);
        std::pin::pin!(real_tokio::task::coop::unconstrained(future)).poll(cx)
    }
}
