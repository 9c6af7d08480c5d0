//! Which worker the calling thread runs, and whether it is polling.
//!
//! The thread-local has no destructor, so runtimes, sets and wakers still work while other
//! thread-locals are being destroyed.

use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::rc::Rc;

use super::lease::Activity;
use super::{Lease, Workers};
use crate::raw::DEFAULT_GROUP;
use crate::sys::sync::{local, with_local};

/// Whether the thread is polling futures for a runtime.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Entered {
    No,
    /// Yes, and its work could go on without it.
    Movable,
    /// Yes, and some of its tasks can run nowhere else.
    Pinned,
}

struct Context {
    lease: ManuallyDrop<RefCell<Option<Rc<Lease>>>>,
    /// The runtime and the group of a poll that is inside `block_in_place`, or of a governed job.
    blocked_in: Cell<Option<(u64, u32)>>,
    entered: Cell<Entered>,
}

local! {
    static CONTEXT: Context = Context {
        lease: ManuallyDrop::new(RefCell::new(None)),
        blocked_in: Cell::new(None),
        entered: Cell::new(Entered::No),
    };
}

/// Hands `value` to `visit` with this thread's lease, or to `otherwise` if it has none.
#[inline(always)]
pub(super) fn with_lease_or<T, R>(
    value: T,
    otherwise: impl FnOnce(T) -> R,
    visit: impl FnOnce(&Lease, T) -> R,
) -> R {
    with_local(
        &CONTEXT,
        #[inline(always)]
        |context| match context.lease.borrow().as_deref() {
            Some(lease) => visit(lease, value),
            None => otherwise(value),
        },
    )
}

/// Calls `visit`, which must not run user code, with the lease on which this thread runs a worker.
#[inline(always)]
pub(crate) fn with_lease<R>(visit: impl FnOnce(&Lease) -> R) -> Option<R> {
    with_local(&CONTEXT, |context| {
        context.lease.borrow().as_deref().map(visit)
    })
}

/// As [`with_lease`], if that worker is one of `workers`.
#[inline(always)]
pub(crate) fn with_lease_of<R>(workers: &Workers, visit: impl FnOnce(&Lease) -> R) -> Option<R> {
    with_lease(|lease| std::ptr::eq(&*lease.workers, workers).then(|| visit(lease)))?
}

/// The index of the group that a task joins if it is spawned here.
#[inline]
pub(crate) fn inherited_group(workers: &Workers) -> u32 {
    with_lease_of(workers, Lease::group).unwrap_or_else(|| {
        let blocked_in = CONTEXT.with(|context| context.blocked_in.get());
        let blocked_here = blocked_in.filter(|&(runtime, _)| runtime == workers.id);
        blocked_here.map_or(DEFAULT_GROUP, |(_, group)| group)
    })
}

/// Whether this thread is in a poll that is charged to `group`.
#[cfg(feature = "tower")]
pub(crate) fn is_polling_for(workers: &Workers, group: u32) -> bool {
    let is_for =
        |lease: &Lease| lease.activity.get() == Activity::Polling && lease.group() == group;
    with_lease_of(workers, is_for) == Some(true)
}

/// Calls `body`, which does not panic, so that the tasks that it spawns join a group.
pub(crate) fn in_group(workers: &Workers, group: u32, body: impl FnOnce()) {
    CONTEXT.with(|context| context.blocked_in.set(Some((workers.id, group))));
    body();
    CONTEXT.with(|context| context.blocked_in.set(None));
}

/// Calls `poll`, which does not panic, as a member of `group`, whatever else the thread is polling.
#[inline]
pub(crate) fn as_member<R>(workers: &Workers, group: u32, poll: impl FnOnce() -> R) -> R {
    let outer = CONTEXT.with(|context| context.blocked_in.replace(Some((workers.id, group))));
    let polled_for = with_lease_of(workers, |lease| lease.group.replace(group));
    let result = poll();
    polled_for.and_then(|group| with_lease_of(workers, |lease| lease.group.set(group)));
    CONTEXT.with(|context| context.blocked_in.set(outer));
    result
}

pub(crate) fn entered() -> Entered {
    CONTEXT.with(|context| context.entered.get())
}

/// Restores what the thread was doing before.
pub(crate) struct EnteredGuard(Entered);

fn set_entered(entered: Entered) -> EnteredGuard {
    EnteredGuard(CONTEXT.with(|context| context.entered.replace(entered)))
}

impl Drop for EnteredGuard {
    fn drop(&mut self) {
        CONTEXT.with(|context| context.entered.set(self.0));
    }
}

/// Marks the thread as polling futures.
#[track_caller]
pub(crate) fn enter(entered: Entered) -> EnteredGuard {
    assert!(
        self::entered() == Entered::No,
        "Cannot start a runtime from within a runtime: `block_on` would block a thread that is polling tasks. \
         Use `.await`, or wrap the call in `block_in_place` or `spawn_blocking`."
    );
    set_entered(entered)
}

/// Marks the thread as polling tasks that cannot move.
pub(crate) fn forbid_block_in_place() -> EnteredGuard {
    set_entered(if entered() == Entered::No {
        Entered::No
    } else {
        Entered::Pinned
    })
}

/// Restores the lease that the thread had before.
pub(super) struct LeaseGuard(Option<Rc<Lease>>);

pub(super) fn set_lease(lease: Option<Rc<Lease>>) -> LeaseGuard {
    LeaseGuard(CONTEXT.with(|context| context.lease.replace(lease)))
}

impl Drop for LeaseGuard {
    fn drop(&mut self) {
        CONTEXT.with(|context| context.lease.replace(self.0.take()));
    }
}

/// The time that a thread spends blocked in place.
pub(crate) struct Blocked {
    lease: LeaseGuard,
    outer: Option<(u64, u32)>,
    _entered: EnteredGuard,
}

/// Offers the thread's worker to another thread, and steps outside the runtime.
pub(crate) fn leave_to_block() -> Blocked {
    let (lease, outer) = (set_lease(None), CONTEXT.with(|it| it.blocked_in.get()));
    if let Some(lease) = &lease.0 {
        debug_assert!(lease.activity.get() == Activity::Polling);
        CONTEXT.with(|it| it.blocked_in.set(Some((lease.workers.id, lease.group()))));
        lease.begin_blocking();
    }
    Blocked {
        lease,
        outer,
        _entered: set_entered(Entered::No),
    }
}

impl Drop for Blocked {
    fn drop(&mut self) {
        CONTEXT.with(|context| context.blocked_in.set(self.outer));
        if let Some(lease) = &self.lease.0 {
            lease.end_blocking();
        }
    }
}
