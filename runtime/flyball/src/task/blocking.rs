use std::panic::Location;

use super::JoinHandle;
use crate::Handle;
use crate::driver::Driver;
use crate::raw::current;
use crate::threads::aside;
use crate::worker::context::{self, Entered};

/// Runs a blocking function on a bounded pool of threads.
///
/// It belongs to the caller's [`Group`](crate::Group), whose limit holds for its CPU time. Weights
/// govern it only in a limited group, or under [`Preemption::All`](crate::runtime::Preemption::All).
///
/// # Panics
///
/// Panics outside a runtime.
#[track_caller]
pub fn spawn_blocking<F, R>(job: F) -> JoinHandle<R>
where
    F: FnOnce() -> R + Send + 'static,
    R: Send + 'static,
{
    Handle::current().spawn_blocking(job)
}

/// Runs a blocking function on this thread, while a spare thread takes over its worker.
///
/// The time inside is charged to the task only under
/// [`Preemption::All`](crate::runtime::Preemption::All). Other futures within the same task do not
/// run meanwhile. Outside a runtime it just calls `job`.
///
/// # Panics
///
/// Panics on a current-thread runtime and inside a [`LocalSet`](super::LocalSet), whose tasks
/// cannot move to another thread. Use [`spawn_blocking`] there.
#[track_caller]
pub fn block_in_place<F: FnOnce() -> R, R>(job: F) -> R {
    match context::entered() {
        Entered::No => return job(),
        Entered::Pinned => panic!(
            "can call blocking only when running on the multi-threaded runtime, outside a `LocalSet`; use `spawn_blocking`"
        ),
        // A hook or one of the driver's tasks: the worker is in mid-step, and cannot change hands.
        Entered::Movable if context::with_lease(|lease| !lease.is_polling()) == Some(true) => {
            return job();
        }
        Entered::Movable => {}
    }
    let _outside = context::leave_to_block();
    let _counted = aside::count(("block_in_place", Location::caller()), current::id());
    current::without_bound(|| match Handle::try_current() {
        Ok(Handle(shared)) => shared.wrapped(<dyn Driver>::allow_blocking, job),
        Err(_) => job(),
    })
}
