//! A task's `Waker`. Its data pointer is the header, and it holds one reference.

use std::mem::ManuallyDrop;
use std::ptr::NonNull;
use std::task::{RawWaker, RawWakerVTable, Waker};

use super::cell::{Header, release};
#[cfg(tokio_unstable)]
use super::probe::WakerOp;
use super::state::Duty;
use super::{Runnable, current};

static VTABLE: RawWakerVTable = RawWakerVTable::new(clone, wake, wake_by_ref, drop);

/// A waker that holds no reference of its own.
///
/// # Safety
///
/// The task outlives it.
#[inline]
pub(super) unsafe fn borrowed(header: NonNull<Header>) -> ManuallyDrop<Waker> {
    // SAFETY: the functions below keep the `RawWaker` contract, and this one is never dropped.
    ManuallyDrop::new(unsafe { Waker::new(header.as_ptr().cast(), &VTABLE) })
}

/// Does what a change of state asks for.
///
/// # Safety
///
/// `duty` has just come from the state of `header`.
#[inline]
pub(super) unsafe fn discharge(header: NonNull<Header>, duty: Duty) {
    match duty {
        Duty::Nothing => {}
        Duty::Schedule => Runnable(header).send_home(),
        // SAFETY: the last reference is gone, so nobody else can reach the task.
        Duty::Free => unsafe { (header.as_ref().vtable.free)(header) },
    }
}

// The functions of the vtable all require that `data` is the header of a live task.

unsafe fn header(data: *const ()) -> NonNull<Header> {
    // SAFETY: a header's address is not null.
    unsafe { NonNull::new_unchecked(data.cast_mut().cast()) }
}

/// Tells the task's probe, if it has one, what is about to be done with its waker.
macro_rules! note {
    ($data:ident, $op:ident) => {
        #[cfg(tokio_unstable)]
        // SAFETY: the waker keeps the task alive.
        if let Some(probe) = unsafe { header($data).as_ref() }.info.probe() {
            super::contain_panic(|| probe.note_waker(WakerOp::$op));
        }
    };
}

unsafe fn clone(data: *const ()) -> RawWaker {
    note!(data, Clone);
    // SAFETY: the waker that is cloned keeps the task alive.
    unsafe { header(data).as_ref() }.state.acquire();
    RawWaker::new(data, &VTABLE)
}

unsafe fn wake(data: *const ()) {
    note!(data, Wake);
    // SAFETY: the waker's reference is given up exactly once, on either path.
    unsafe {
        let header = header(data);
        if current::absorb_wake(data.addr()) {
            release(header, 1);
        } else {
            let duty = header.as_ref().state.notify_and_release();
            discharge(header, duty);
        }
    }
}

unsafe fn wake_by_ref(data: *const ()) {
    note!(data, WakeByRef);
    if !current::absorb_wake(data.addr()) {
        // SAFETY: the waker keeps the task alive.
        unsafe { discharge(header(data), header(data).as_ref().state.notify()) }
    }
}

unsafe fn drop(data: *const ()) {
    note!(data, Drop);
    // SAFETY: the waker holds one reference, and this is its end.
    unsafe { release(header(data), 1) }
}
