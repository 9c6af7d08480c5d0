//! Tokio's mark on a thread that runs async code, by which `blocking_recv` and its like refuse.
//!
//! Only a `block_on` sets the mark. So a thread's whole loop is one poll of one
//! `Handle::block_on`, which leaves the reactor free. It steps outside to turn that, or to block.

use std::any::Any;
use std::cell::Cell;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::task::Poll;

use real_tokio::runtime::Handle;
use real_tokio::task::block_in_place;

use super::budget;

/// Ends just before the thread-local parker without which `Handle::block_on` panics: they are
/// destroyed in the reverse order of their first use.
struct ParkerWitness;

impl Drop for ParkerWitness {
    fn drop(&mut self) {
        PARKER_IS_GONE.set(true);
    }
}

thread_local! {
    static WITNESS: ParkerWitness = const { ParkerWitness };
    static PARKER_IS_GONE: Cell<bool> = const { Cell::new(false) };
    static IS_MARKED: Cell<bool> = const { Cell::new(false) };
}

/// Calls `body` with our own note of the mark set, since tokio has no call that reads it.
fn noting_mark<R>(is_marked: bool, body: impl FnOnce() -> R) -> R {
    struct Restore(bool);

    impl Drop for Restore {
        fn drop(&mut self) {
            IS_MARKED.set(self.0);
        }
    }

    let _restore = Restore(IS_MARKED.replace(is_marked));
    body()
}

/// In async code, has tokio refuse a `block_on`. Programs match on the whole of its message.
#[track_caller]
pub(super) fn refuse_to_nest(tokio: &Handle) {
    if IS_MARKED.get() {
        tokio.block_on(async {});
    }
}

/// Calls `body` with the thread marked. In a thread-local's destructor that may be impossible.
pub(super) fn as_async_code(tokio: &Handle, body: &mut dyn FnMut()) {
    if PARKER_IS_GONE.get() || is_gone() {
        return body();
    }
    let mut has_begun = false;
    #[cfg(tokio_unstable)]
    let mut hidden = super::unstable::hide_block_on();
    let marked = poll_fn(|cx| {
        #[cfg(tokio_unstable)]
        drop(hidden.take());
        has_begun = true;
        WITNESS.with(|_| ());
        budget::note_full(cx);
        noting_mark(true, || budget::lifted(&mut *body));
        Poll::Ready(())
    });
    match catch_unwind(AssertUnwindSafe(|| tokio.block_on(marked))) {
        Ok(()) => {}
        // Other code used the parker, so it had no witness.
        Err(panic) if !has_begun && is_for_want_of_a_parker(&*panic) => {
            PARKER_IS_GONE.set(true);
            body();
        }
        Err(panic) => resume_unwind(panic),
    }
}

fn is_for_want_of_a_parker(panic: &(dyn Any + Send)) -> bool {
    let message = panic.downcast_ref::<String>();
    message.is_some_and(|message| message.starts_with("failed to park thread"))
}

/// Calls `body` without the mark, and with no budget.
pub(super) fn as_blocking_code<R>(body: impl FnOnce() -> R) -> R {
    // Away from tokio's own workers, `block_in_place` lifts the budget and never puts it back.
    noting_mark(false, || budget::lifted(|| block_in_place(body)))
}

/// Makes tokio's context now, so that the destructor of a thread-local made later can use it.
#[inline]
pub(crate) fn outlive_later_thread_locals() {
    real_tokio::task::coop::has_budget_remaining();
}

/// Whether the thread is ending, and tokio's context has been destroyed.
pub(super) fn is_gone() -> bool {
    Handle::try_current().is_err_and(|why| why.is_thread_local_destroyed())
}
