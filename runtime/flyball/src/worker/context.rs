//! What the calling thread is doing for which runtime.
//!
//! The thread-local has no destructor, so runtimes, sets and wakers still work while other
//! thread-locals are being destroyed.

use std::cell::{Cell, RefCell};
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::rc::Rc;
use std::sync::{Arc, MutexGuard};

use flyball_control::Nanos;

use super::Shared;
use super::seat::Seat;
use crate::sync::local;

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
    runtime: ManuallyDrop<RefCell<Option<Arc<Shared>>>>,
    /// How many `RuntimeGuard`s are alive.
    depth: Cell<usize>,
    seat: ManuallyDrop<RefCell<Option<Rc<Seat>>>>,
    entered: Cell<Entered>,
}

local! {
    static CONTEXT: Context = Context {
        runtime: ManuallyDrop::new(RefCell::new(None)),
        depth: Cell::new(0),
        seat: ManuallyDrop::new(RefCell::new(None)),
        entered: Cell::new(Entered::No),
    };
}

/// Calls `visit` with the current runtime. It must not run user code.
#[inline(always)]
pub(crate) fn with_runtime<R>(visit: impl FnOnce(&Arc<Shared>) -> R) -> Option<R> {
    CONTEXT.with(|context| context.runtime.borrow().as_ref().map(visit))
}

/// The seat from which this thread runs a worker.
#[inline(always)]
pub(super) fn seat() -> Option<Rc<Seat>> {
    CONTEXT.with(|context| context.seat.borrow().clone())
}

/// Calls `visit` with the seat from which this thread runs a worker.
#[inline(always)]
pub(crate) fn with_seat<R>(visit: impl FnOnce(&Seat) -> R) -> Option<R> {
    CONTEXT.with(|context| context.seat.borrow().as_deref().map(visit))
}

/// As [`with_seat`], if that worker is one of `shared`.
#[inline(always)]
pub(crate) fn with_seat_of<R>(shared: &Shared, visit: impl FnOnce(&Seat) -> R) -> Option<R> {
    with_seat(|seat| std::ptr::eq(&*seat.shared, shared).then(|| visit(seat)))?
}

pub(crate) fn entered() -> Entered {
    CONTEXT.with(|context| context.entered.get())
}

/// Restores the runtime that was current before.
pub(crate) struct RuntimeGuard {
    previous: Option<Arc<Shared>>,
    depth: usize,
    /// `Sync`, but not `Send`.
    thread_bound: PhantomData<MutexGuard<'static, ()>>,
}

pub(crate) fn set_runtime(shared: &Arc<Shared>) -> RuntimeGuard {
    CONTEXT.with(|context| {
        context.depth.set(context.depth.get() + 1);
        RuntimeGuard {
            previous: context.runtime.replace(Some(Arc::clone(shared))),
            depth: context.depth.get(),
            thread_bound: PhantomData,
        }
    })
}

impl Drop for RuntimeGuard {
    fn drop(&mut self) {
        CONTEXT.with(|context| {
            if context.depth.get() == self.depth {
                context.depth.set(self.depth - 1);
                context.runtime.replace(self.previous.take());
            } else if !std::thread::panicking() {
                panic!("`EnterGuard` values dropped out of order. Drop them in the reverse of the order in which they were made.");
            }
        });
    }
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
pub(super) fn enter(entered: Entered) -> EnteredGuard {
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

/// Restores the seat that the thread had before.
pub(super) struct SeatGuard(Option<Rc<Seat>>);

pub(super) fn set_seat(seat: Option<Rc<Seat>>) -> SeatGuard {
    SeatGuard(CONTEXT.with(|context| context.seat.replace(seat)))
}

impl Drop for SeatGuard {
    fn drop(&mut self) {
        CONTEXT.with(|context| context.seat.replace(self.0.take()));
    }
}

/// The time that a poll spends blocked in place.
pub(crate) struct Blocked {
    since: Nanos,
    seat: SeatGuard,
    _entered: EnteredGuard,
}

/// Gives the thread's worker to another thread, and steps outside the runtime.
pub(crate) fn leave_to_block() -> Blocked {
    let seat = set_seat(None);
    if seat.0.is_none()
        && let Some(shared) = with_runtime(Arc::clone).filter(|shared| shared.is_closing())
        && shared.config.multi_thread
    {
        shared.relieve_tear_down();
    }
    let since = seat.0.as_ref().map_or(0, |seat| {
        seat.vacate();
        seat.shared.graveyard.note_blocked();
        seat.shared.clock.now()
    });
    Blocked {
        since,
        seat,
        _entered: set_entered(Entered::No),
    }
}

impl Drop for Blocked {
    fn drop(&mut self) {
        if let Some(seat) = &self.seat.0 {
            seat.shared.graveyard.note_unblocked();
            seat.excuse(seat.shared.clock.now().saturating_sub(self.since));
        }
    }
}
