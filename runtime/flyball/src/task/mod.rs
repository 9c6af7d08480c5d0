//! Spawning tasks, awaiting them, and giving way to others.

mod blocking;
mod builder;

pub(crate) mod join_set;
mod local_set;
#[cfg(tokio_unstable)]
pub(crate) mod named;
#[cfg(any(feature = "tower", feature = "actix"))]
pub(crate) mod request;
mod unconstrained;
mod yielding;

use std::panic::Location;

pub use blocking::{block_in_place, spawn_blocking};
pub use builder::Builder;

pub use join_set::JoinSet;
pub(crate) use local_set::entered_queue;
pub use local_set::{LocalEnterGuard, LocalSet, spawn_local};
#[cfg(feature = "actix")]
pub(crate) use local_set::{can_spawn_local, spawn_local_with};
pub use unconstrained::{Unconstrained, has_budget_remaining, unconstrained};
pub use yielding::{checkpoint, yield_now};

use crate::executor::context;
pub use crate::raw::{AbortHandle, Id, JoinError, JoinHandle};
use crate::raw::{Info, LARGEST_INLINE_FUTURE, current};
use crate::runtime::no_runtime;
pub use crate::worker::Runnable;

/// Whether a future is large enough to be boxed as it enters the runtime. Ask in a `const` block,
/// or a debug build reserves stack for both answers.
#[doc(hidden)] // For flyball-tokio.
pub const fn is_boxed<F>() -> bool {
    size_of::<F>() > LARGEST_INLINE_FUTURE
}

/// Starts a task on the current runtime, in the group of the task that calls.
///
/// # Panics
///
/// Panics outside a runtime.
#[track_caller]
#[inline]
pub fn spawn<F>(future: F) -> JoinHandle<F::Output>
where
    F: Future + Send + 'static,
    F::Output: Send + 'static,
{
    if const { is_boxed::<F>() } {
        spawn_inline(Box::pin(future))
    } else {
        spawn_inline(future)
    }
}

#[track_caller]
#[inline]
fn spawn_inline<F>(future: F) -> JoinHandle<F::Output>
where
    F: Future + Send + 'static,
    F::Output: Send + 'static,
{
    let info = Info::new(Location::caller());
    match context::with_runtime(|shared| shared.spawn(future, info, None)) {
        Some(spawned) => JoinHandle(spawned.into_join()),
        None => no_runtime(),
    }
}

/// The id of the task that is running.
///
/// # Panics
///
/// Panics outside a task. The future of a `block_on` is not one.
#[track_caller]
pub fn id() -> Id {
    try_id().expect("Can't get a task id when not inside a task")
}

/// The id of the task that is running, if one is.
pub fn try_id() -> Option<Id> {
    current::id()
}
