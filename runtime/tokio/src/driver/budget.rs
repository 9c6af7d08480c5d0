//! Tokio's cooperative budget, which makes a loop over an always-ready socket or channel yield.
//!
//! Tokio has no call that sets it. But the guard from `poll_proceed`, when dropped, puts the
//! budget back as it was. So one that was taken from a full budget serves as a refill.

use std::cell::OnceCell;
use std::mem::ManuallyDrop;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use flyball::driver::CoopBudget;
use real_tokio::task::coop::{RestoreOnPending, has_budget_remaining, poll_proceed, unconstrained};

thread_local! {
    /// It has no destructor, so it outlives the thread-locals that may hold a runtime.
    static REFILL: ManuallyDrop<OnceCell<RestoreOnPending>> =
        const { ManuallyDrop::new(OnceCell::new()) };
}

/// Remembers the present budget as a full one.
pub(super) fn note_full(cx: &mut Context<'_>) {
    REFILL.with(|refill| {
        if let (None, Poll::Ready(guard)) = (refill.get(), poll_proceed(cx)) {
            refill.get_or_init(|| guard);
        }
    });
}

pub(super) fn refill() {
    REFILL.with(|refill| refill.get().into_iter().for_each(restore));
}

#[inline]
#[allow(unsafe_code)]
fn restore(guard: &RestoreOnPending) {
    /// Unaligned, the copy shares a stack slot with a saved register, and the return stalls.
    #[repr(align(16))]
    struct Copy(#[expect(dead_code, reason = "it is there to be dropped")] RestoreOnPending);

    // SAFETY: the guard has the layout that is asserted below. That is too small for a pointer or
    // a descriptor, so it owns nothing that a copy could free twice. It is a count, which its
    // destructor stores in a thread-local.
    drop(Copy(unsafe { std::ptr::read(guard) }));
}

const _: () = assert!(
    size_of::<RestoreOnPending>() == size_of::<Option<u8>>()
        && align_of::<RestoreOnPending>() == align_of::<Option<u8>>()
        && std::mem::needs_drop::<RestoreOnPending>(),
    "this release of tokio has changed the layout of `RestoreOnPending`, which Flyball copies; \
     use an earlier tokio or a later Flyball"
);

/// The calling thread's budget.
pub(super) struct Budget;

impl CoopBudget for Budget {
    fn has_remaining(&self) -> bool {
        has_budget_remaining()
    }

    fn spend(&self, cx: &mut Context<'_>) -> Poll<()> {
        poll_proceed(cx).map(|unit| unit.made_progress())
    }

    fn lift(&self, body: &mut dyn FnMut()) {
        lifted(body);
    }

    fn refill_for_each(&self, poll_next: &mut dyn FnMut() -> bool) {
        lifted(|| {
            loop {
                refill();
                if !poll_next() {
                    return;
                }
            }
        });
    }
}

/// Calls `body` with no budget, and then puts back the one that there was.
#[inline]
pub(super) fn lifted<R>(body: impl FnOnce() -> R) -> R {
    match pin!(unconstrained(async { body() })).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(result) => result,
        Poll::Pending => unreachable!("the block awaits nothing"),
    }
}
