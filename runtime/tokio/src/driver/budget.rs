//! Tokio's cooperative budget, which makes a loop over an always-ready socket or channel yield.

use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll, Waker, ready};

use real_tokio::runtime::Handle;
use real_tokio::task::block_in_place;
use real_tokio::task::coop::{poll_proceed, unconstrained};

/// Calls `poll_next` until it returns `false`, with a fresh budget for each call.
///
/// `Handle::block_on` sets a budget and leaves the reactor free for other threads.
pub(super) fn run_polls(tokio: &Handle, poll_next: &mut dyn FnMut() -> bool) {
    let mut is_first = true;
    tokio.block_on(poll_fn(|cx| {
        // The guard below holds one unit. A lone poll does without it, and so a test that was
        // written on tokio runs out of budget at the same await.
        if std::mem::take(&mut is_first) {
            if !poll_next() {
                return Poll::Ready(());
            }
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        loop {
            // Dropped without `made_progress`, this puts the budget back as it is now.
            let _refill = ready!(poll_proceed(cx));
            if !poll_next() {
                return Poll::Ready(());
            }
        }
    }));
}

/// Calls `body` with no budget, and with tokio's blocking calls allowed.
pub(super) fn allow_blocking(body: &mut dyn FnMut()) {
    // Away from tokio's own workers `block_in_place` lifts the budget and never puts it back.
    // `unconstrained` does.
    let blocking = unconstrained(async { block_in_place(body) });
    let _ = pin!(blocking).poll(&mut Context::from_waker(Waker::noop()));
}
