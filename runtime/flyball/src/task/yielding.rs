use std::future::poll_fn;
use std::task::Poll;

use crate::raw::current;
use crate::worker::context;

/// Goes behind the other runnable tasks. The task keeps what is left of its budget.
#[inline]
pub async fn yield_now() {
    let mut yielded = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// Yields only if the task's budget is spent or something urgent may be waiting.
///
/// Urgent means a timer that is due, a task that has just woken, or a look at I/O. Otherwise
/// this costs one read of the processor's counter, so it can go in a loop every few microseconds.
///
/// Where no budget governs, as in the future of a multi-thread `block_on`, it yields on every
/// 128th call.
#[inline]
pub async fn checkpoint() {
    let mut yielded = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        match context::with_lease(|lease| lease.interrupt_if_due()) {
            Some(false) => Poll::Ready(()),
            Some(true) => {
                cx.waker().wake_by_ref();
                Poll::Pending
            }
            None => current::cooperate(cx),
        }
    })
    .await;
}
