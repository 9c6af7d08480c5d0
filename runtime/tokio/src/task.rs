//! Tasks, scheduled by Flyball.

pub mod coop;

use flyball::task::is_boxed;
pub use flyball::task::{
    AbortHandle, Id, JoinError, JoinHandle, JoinSet, LocalEnterGuard, LocalSet, spawn,
    spawn_blocking, spawn_local, yield_now,
};
#[cfg(tokio_unstable)]
pub use flyball::unstable::TaskBuilder as Builder;
#[doc(no_inline)]
pub use real_tokio::task::{LocalKey, futures};

/// A set of tasks, and the builder that names them.
#[cfg(tokio_unstable)]
pub mod join_set {
    pub use flyball::task::JoinSet;
    pub use flyball::unstable::JoinSetBuilder as Builder;
}

// Where tokio had these before `coop`.
#[doc(hidden)]
pub use coop::{Unconstrained, consume_budget, unconstrained};

/// Runs a blocking function on this thread, while a spare thread takes over its worker.
///
/// # Panics
///
/// On a current-thread runtime, and inside a [`LocalSet`].
#[inline]
#[track_caller]
pub fn block_in_place<F: FnOnce() -> R, R>(f: F) -> R {
    // A debug build would copy a large function or result at each of many calls.
    if const { is_boxed::<F>() || is_boxed::<R>() } {
        let f = Box::new(f);
        *flyball::task::block_in_place(|| Box::new(f()))
    } else {
        flyball::task::block_in_place(f)
    }
}

/// The id of the task that is running.
///
/// # Panics
///
/// Outside a task. The future of a `block_on` is not one.
#[track_caller]
pub fn id() -> Id {
    match try_id() {
        Some(id) => id,
        None => flyball::task::id(),
    }
}

/// The id of the task that is running, if one is. It may be one that a library spawned on tokio.
pub fn try_id() -> Option<Id> {
    // Tokio shows the number only as text.
    let tokios = || real_tokio::task::try_id()?.to_string().parse().ok();
    flyball::task::try_id().or_else(|| tokios().map(Id::of_drivers_task))
}
