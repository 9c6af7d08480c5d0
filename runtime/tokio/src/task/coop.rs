//! Cooperative yielding.
//!
//! Tokio's resources count ready results against tokio's budget. Join handles and timers count
//! against Flyball's. A task yields when either is spent.

use std::pin::Pin;
use std::task::{Context, Poll};

use pin_project_lite::pin_project;
#[doc(no_inline)]
pub use real_tokio::task::coop::{
    Coop, RestoreOnPending, consume_budget, cooperative, has_budget_remaining, poll_proceed,
};

pin_project! {
    /// The future that [`unconstrained`] returns.
    #[must_use = "futures do nothing unless polled"]
    #[derive(Debug)]
    pub struct Unconstrained<F> {
        #[pin]
        future: F,
    }
}

/// Lifts both budgets for `inner`, so that no ready resource makes it yield.
pub fn unconstrained<F>(inner: F) -> Unconstrained<F> {
    Unconstrained { future: inner }
}

impl<F: Future> Future for Unconstrained<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let future = flyball::task::unconstrained(self.project().future);
        std::pin::pin!(real_tokio::task::coop::unconstrained(future)).poll(cx)
    }
}
