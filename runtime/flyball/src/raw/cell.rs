//! The allocation, and the operations that depend on the future's type.

use std::any::Any;
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::AtomicU16;
use std::task::{Context, Poll, Waker};

use flyball_control::scheduler::Account;

use super::error::Panic;
use super::info::Times;
use super::state::State;
use super::{
    FutureType, Home, Info, Join, JoinError, Placement, Runnable, TaskRef, contain_panic, recycle,
};
use crate::sys::sync::UnsafeCell;

/// No worker has this index, so the test for a change of worker finds a change of rules too.
pub(super) const MISPLACED: u16 = u16::MAX;

pub(super) struct Header {
    pub(super) state: State,
    pub(super) vtable: &'static Vtable,
    pub(super) info: Info,
    pub(super) owned: UnsafeCell<Owned>,
    pub(super) placement: UnsafeCell<Placement>,
    /// The worker that is its home, or [`MISPLACED`].
    pub(super) worker: AtomicU16,
    pub(super) times: Times,
    pub(super) joiner: UnsafeCell<Option<Waker>>,
}

/// The fields that belong to the holder of the `Runnable`.
#[derive(Default)]
pub(super) struct Owned {
    pub(super) account: Account,
    pub(super) home: Option<Arc<Home>>,
}

pub(super) struct Vtable {
    /// Polls the future, or with no context drops it. Returns whether the task is now complete.
    pub(super) advance: unsafe fn(NonNull<Header>, Option<&mut Context<'_>>) -> bool,
    /// Moves the output into an empty `Option<Result<Output, JoinError>>`.
    pub(super) take_output: unsafe fn(NonNull<Header>, *mut ()),
    pub(super) free: unsafe fn(NonNull<Header>),
    pub(super) future: FutureType,
}

/// The header comes first, so a pointer to it is a pointer to the cell.
#[repr(C)]
struct Cell<F: Future> {
    header: Header,
    stage: UnsafeCell<Stage<F>>,
}

enum Stage<F: Future> {
    Pending(F),
    Done(F::Output),
    /// Cancelled, or with a panic.
    Failed(Option<Panic>),
    Empty,
}

/// Makes a task. It runs once the `Runnable` is polled.
#[inline]
pub(crate) fn allocate<F>(future: F, info: Info) -> (Runnable, TaskRef, Join<F::Output>)
where
    F: Future + Send + 'static,
    F::Output: Send,
{
    // SAFETY: the future and its output may be on any thread.
    unsafe { allocate_local(future, info) }
}

/// Makes a task whose future need not be `Send`.
///
/// # Safety
///
/// The `Runnable`, and each later one that a wake makes, must be polled or cancelled only on this
/// thread.
#[inline]
pub(crate) unsafe fn allocate_local<F>(
    future: F,
    info: Info,
) -> (Runnable, TaskRef, Join<F::Output>)
where
    F: Future + 'static,
{
    let block = recycle::allocate::<Cell<F>>();
    let cell = Cell {
        header: Header {
            state: State::new(),
            vtable: &const {
                Vtable {
                    advance: advance::<F>,
                    take_output: take_output::<F>,
                    free: free::<F>,
                    future: FutureType::of::<F>(),
                }
            },
            info,
            owned: UnsafeCell::new(Owned::default()),
            placement: UnsafeCell::new(Placement::default()),
            worker: AtomicU16::new(0),
            times: Times::default(),
            joiner: UnsafeCell::new(None),
        },
        stage: UnsafeCell::new(Stage::Pending(future)),
    };
    // SAFETY: the block is fresh memory for this type.
    unsafe { block.write(cell) };
    let header = block.cast();
    (
        Runnable(header),
        TaskRef(header),
        Join {
            header,
            output: PhantomData,
        },
    )
}

/// Drops what a stage holds, in place since a future is pinned, and returns the panic if any.
///
/// # Safety
///
/// The caller has sole access to `stage`.
#[inline]
unsafe fn clear<F: Future>(stage: *mut Stage<F>) -> Option<Box<dyn Any + Send>> {
    // SAFETY: the stage is valid and ours. It counts as dropped even if its destructor panics,
    // and is overwritten before anything else reads it.
    unsafe {
        let dropped = catch_unwind(AssertUnwindSafe(|| stage.drop_in_place()));
        stage.write(Stage::Empty);
        dropped.err()
    }
}

/// Drops a future that panics while the panic still unwinds, as if it had lived on the stack.
/// Poison flags and guards in it rely on that.
struct ClearOnUnwind<F: Future>(*mut Stage<F>);

impl<F: Future> Drop for ClearOnUnwind<F> {
    fn drop(&mut self) {
        // SAFETY: made only in `poll_future`, whose access this is, after its borrow has ended.
        let second_panic = unsafe { clear(self.0) };
        contain_panic(|| drop(second_panic));
    }
}

/// Polls the future, and returns whether its output has taken its place. A panic leaves the stage
/// empty. The output is stored here since a debug build would copy it at each return.
///
/// # Safety
///
/// The caller has sole access to `stage`, which never moves.
#[inline(always)]
unsafe fn poll_future<F: Future>(stage: *mut Stage<F>, cx: &mut Context<'_>) -> bool {
    let guard = ClearOnUnwind(stage);
    // SAFETY: the caller gives sole access.
    let Stage::Pending(future) = (unsafe { &mut *stage }) else {
        unreachable!("a task is polled only until it is complete");
    };
    // SAFETY: the future stays in its allocation until `clear` drops it there.
    let poll = unsafe { Pin::new_unchecked(future) }.poll(cx);
    std::mem::forget(guard);
    let Poll::Ready(output) = poll else {
        return false;
    };
    // SAFETY: the caller gives sole access, and the borrow of the future has ended.
    if let Some(panic) = unsafe { clear(stage) } {
        contain_panic(|| drop(output));
        resume_unwind(panic);
    }
    // SAFETY: as above, and the stage is empty.
    unsafe { stage.write(Stage::Done(output)) };
    true
}

/// # Safety
///
/// `header` is of a `Cell<F>`, and the caller holds its `Runnable`.
unsafe fn advance<F: Future>(header: NonNull<Header>, cx: Option<&mut Context<'_>>) -> bool {
    // SAFETY: the `Runnable` keeps the cell alive.
    let cell = unsafe { header.cast::<Cell<F>>().as_ref() };
    #[cfg(tokio_unstable)]
    let was_polled = cx.is_some();
    let is_done = cell.stage.with_mut(|stage| {
        // SAFETY: the `Runnable` gives sole access to the stage until `COMPLETE` is set.
        let polled =
            cx.map(|cx| catch_unwind(AssertUnwindSafe(|| unsafe { poll_future(stage, cx) })));
        let panic = match polled {
            Some(Ok(is_done)) => return is_done,
            Some(Err(panic)) => Some(panic),
            // SAFETY: as above.
            None => unsafe { clear(stage) },
        };
        #[cfg(tokio_unstable)]
        if let (true, Some(probe)) = (was_polled, cell.header.info.probe()) {
            probe.note_panic();
        }
        let panic = panic.map(|payload| Box::new(payload.into()));
        // SAFETY: as above, and the stage is empty.
        unsafe { stage.write(Stage::Failed(panic)) };
        true
    });
    if !is_done {
        return false;
    }

    let audience = cell.header.state.complete();
    if !audience.handle {
        // SAFETY: with no handle, nobody else reads the output.
        let panic = cell.stage.with_mut(|stage| unsafe { clear(stage) });
        contain_panic(|| drop(panic));
    } else if audience.joiner {
        // SAFETY: `JOINER` was set at completion, so the field is ours from now on.
        let joiner = cell
            .header
            .joiner
            .with_mut(|joiner| unsafe { (*joiner).take() });
        contain_panic(|| joiner.into_iter().for_each(Waker::wake));
    }
    true
}

/// # Safety
///
/// `header` is of a complete `Cell<F>` whose `Join` the caller holds, and `slot` points to an
/// empty `Option<Result<F::Output, JoinError>>`.
unsafe fn take_output<F: Future>(header: NonNull<Header>, slot: *mut ()) {
    // SAFETY: after completion the stage belongs to the `Join`, and holds no pinned future.
    // The output that is read is overwritten, and so not dropped again.
    unsafe {
        header.cast::<Cell<F>>().as_ref().stage.with_mut(|stage| {
            let result = match &mut *stage {
                Stage::Done(output) => Ok(std::ptr::read(output)),
                Stage::Failed(panic) => Err(JoinError::new(header.as_ref().info.id, panic.take())),
                Stage::Pending(_) | Stage::Empty => return,
            };
            (slot.cast::<Option<Result<F::Output, JoinError>>>()).write(Some(result));
            stage.write(Stage::Empty);
        });
    }
}

/// # Safety
///
/// `header` is of a `Cell<F>` to which no reference is left.
unsafe fn free<F: Future>(header: NonNull<Header>) {
    // SAFETY: the pointer came from `recycle`. The task is complete and its `Join` is gone, so the
    // stage is empty and no user code runs.
    unsafe {
        let cell = header.cast::<Cell<F>>();
        cell.drop_in_place();
        recycle::free(cell);
    }
}

/// Drops `references` to a task.
///
/// # Safety
///
/// The caller holds that many, and does not use them again.
#[inline]
pub(super) unsafe fn release(header: NonNull<Header>, references: usize) {
    // SAFETY: the references keep the task alive until the count falls, and if they were the
    // last then nobody else can reach it.
    unsafe {
        let free = header.as_ref().vtable.free;
        if header.as_ref().state.release(references) {
            free(header);
        }
    }
}
