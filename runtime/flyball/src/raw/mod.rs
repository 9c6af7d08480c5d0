//! A task's allocation, and the handles to it. All of the crate's `unsafe` for tasks is here.
//!
//! A task is one allocation, freed with its last reference. These hold one each:
//!
//! - the right to run it: a [`Runnable`], which rests in the state word while the task sleeps;
//! - the [`Join`] handle;
//! - every [`TaskRef`], which is how a registry or an abort handle keeps it;
//! - every `Waker`.
//!
//! Who may touch each field:
//!
//! | field | who |
//! |---|---|
//! | `owned`, `placement` | the holder of the `Runnable`, of which there is at most one |
//! | the future | that holder, or during a poll the holder of its [`Loan`] |
//! | the output | that holder until `COMPLETE` is set; then the `Join`, or that holder if the `Join` has gone |
//! | `joiner` | the `Join` while `JOINER` is clear; if it is set at completion, the completing thread |
//! | `info` | anyone reads, and only its group changes |
//! | `worker` | the holder of the `Runnable`, and anyone who marks the task as misplaced |
//! | `times` | anyone reads, and the holder of the `Runnable` writes |
//!
//! Every change of hands goes through the state word with release and acquire ordering, or
//! through the lock of a queue. A future that is not `Send` is only ever queued on its own
//! thread, and is gone before the last reference is, so freeing is safe on any thread.

#![allow(unsafe_code)]

mod cell;
pub(crate) mod current;
mod error;
#[cfg(tokio_unstable)]
mod fuse;
mod future_type;
mod handles;
mod home;
mod id;
mod info;
mod join;
mod loan;
mod origin;
#[cfg(tokio_unstable)]
pub(crate) mod probe;
mod recycle;
pub(crate) mod review;
mod runnable;
mod state;
mod waker;

pub(crate) use cell::{allocate, allocate_local};
pub use error::JoinError;
#[cfg(tokio_unstable)]
pub(crate) use fuse::Fuse;
#[cfg(tokio_unstable)]
pub use fuse::UnhandledPanic;
pub(crate) use future_type::{FutureType, StandIn, plain_name, short_name};
pub use handles::{AbortHandle, JoinHandle};
pub(crate) use home::{Home, Schedule};
pub use id::Id;
pub use info::DeadlineStats;
pub(crate) use info::{DEFAULT_GROUP, DEFAULT_WEIGHT, Info, PeriodicState};
pub(crate) use join::{Join, TaskRef};
pub(crate) use loan::{Lent, Loan, Receipt};
pub(crate) use origin::{Extra, Heritage, Origin};
pub(crate) use recycle::Recycling;
pub(crate) use runnable::{Finished, Placement, Polled, Runnable};

/// Futures larger than this are boxed as they enter the runtime. A debug build copies a value at
/// every call that it passes through, which would overflow the stack.
pub(crate) const LARGEST_INLINE_FUTURE: usize = if cfg!(debug_assertions) {
    2 * 1024
} else {
    16 * 1024
};

/// Runs user code whose panic has nowhere to go.
pub(crate) fn contain_panic(body: impl FnOnce()) {
    use std::panic::{AssertUnwindSafe, catch_unwind};

    if let Err(payload) = catch_unwind(AssertUnwindSafe(body)) {
        // The payload's destructor may panic in turn.
        if let Err(nested) = catch_unwind(AssertUnwindSafe(|| drop(payload))) {
            std::mem::forget(nested);
        }
    }
}
