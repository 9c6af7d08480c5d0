//! The references to a task that cannot poll it.

use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::Release;
use std::task::{Context, Poll, Waker, ready};

use super::cell::{Header, MISPLACED, release};
use super::info::Times;
use super::state::{Detached, Duty};
use super::{Info, JoinError, contain_panic, current, review, waker};

/// A counted reference to a task.
pub(crate) struct TaskRef(pub(super) NonNull<Header>);

// SAFETY: it reaches only atomics and fields that never change, and frees only an empty task.
unsafe impl Send for TaskRef {}
// SAFETY: as above.
unsafe impl Sync for TaskRef {}

impl TaskRef {
    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: this is a counted reference.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    pub(crate) fn info(&self) -> &Info {
        &self.header().info
    }

    #[inline]
    pub(crate) fn future(&self) -> super::FutureType {
        self.header().vtable.future
    }

    pub(crate) fn times(&self) -> &Times {
        &self.header().times
    }

    #[inline]
    pub(crate) fn is_complete(&self) -> bool {
        self.header().state.is_complete()
    }

    /// Whether a task that is not complete is queued or in a poll.
    pub(crate) fn is_runnable(&self) -> bool {
        self.header().state.is_active()
    }

    /// Has the task's scheduler drop its future, in place of the next poll.
    pub(crate) fn abort(&self) {
        let duty = self.header().state.cancel();
        if duty == Duty::Nothing && !self.is_complete() {
            // It may be waiting out a debt or a limit.
            review::request();
        }
        // SAFETY: the duty is this task's.
        unsafe { waker::discharge(self.0, duty) }
    }

    /// Has the task's worker ask the rules for its group before it is next queued.
    pub(crate) fn mark_misplaced(&self) {
        self.header().worker.store(MISPLACED, Release);
    }

    pub(crate) fn is_cancelled(&self) -> bool {
        self.header().state.is_cancelled()
    }
}

impl Clone for TaskRef {
    fn clone(&self) -> Self {
        self.header().state.acquire();
        Self(self.0)
    }
}

impl Drop for TaskRef {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: this reference ends here.
        unsafe { release(self.0, 1) }
    }
}

/// The right to a task's output, which is a `T`.
pub(crate) struct Join<T> {
    pub(super) header: NonNull<Header>,
    pub(super) output: PhantomData<T>,
}

// SAFETY: beyond what a `TaskRef` does, it only moves the output to the thread that holds it.
unsafe impl<T: Send> Send for Join<T> {}
// SAFETY: a shared `Join` does only what a `TaskRef` does.
unsafe impl<T: Send> Sync for Join<T> {}

impl<T> Join<T> {
    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: a `Join` holds a reference.
        unsafe { self.header.as_ref() }
    }

    /// Lends the task as a plain reference.
    #[inline]
    pub(crate) fn with_task<R>(&self, visit: impl FnOnce(&TaskRef) -> R) -> R {
        visit(&std::mem::ManuallyDrop::new(TaskRef(self.header)))
    }

    #[inline]
    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<T, JoinError>> {
        if !self.header().state.is_complete() && self.register(cx.waker()) {
            return Poll::Pending;
        }
        ready!(current::cooperate(cx));
        // SAFETY: the task was seen to be complete.
        Poll::Ready(unsafe { self.take_output() }.expect("JoinHandle polled after completion"))
    }

    /// The output of a task that is known to be complete.
    pub(crate) fn into_output(self) -> Result<T, JoinError> {
        assert!(self.header().state.is_complete());
        // With the output gone, only the reference is left to drop.
        let mut join = std::mem::ManuallyDrop::new(self);
        let _reference = TaskRef(join.header);
        // SAFETY: the task was seen to be complete.
        unsafe { join.take_output() }.expect("the output is taken once")
    }

    /// Leaves a waker for the task's completion. Returns `false` if that has happened.
    pub(crate) fn register(&mut self, waker: &Waker) -> bool {
        let header = self.header();
        let waker = waker.clone();
        if !header.state.claim_joiner() {
            return false;
        }
        // SAFETY: `JOINER` is clear, so the field is ours.
        let _replaced = header
            .joiner
            .with_mut(|joiner| unsafe { (*joiner).replace(waker) });
        let published = header.state.publish_joiner();
        if !published {
            // SAFETY: `JOINER` was clear at completion, so the field is still ours.
            drop(header.joiner.with_mut(|joiner| unsafe { (*joiner).take() }));
        }
        published
    }

    /// # Safety
    ///
    /// The task is complete.
    #[inline]
    unsafe fn take_output(&mut self) -> Option<Result<T, JoinError>> {
        let mut output = None;
        // SAFETY: this is the task's `Join`, and `T` is its output type.
        unsafe { (self.header().vtable.take_output)(self.header, (&raw mut output).cast()) };
        output
    }
}

impl<T> Drop for Join<T> {
    #[inline]
    fn drop(&mut self) {
        let (joiner, output) = match self.header().state.detach() {
            Detached::Released => return,
            Detached::WithJoiner => {
                // SAFETY: `detach` cleared `JOINER` before completion, so the field is ours.
                (
                    self.header()
                        .joiner
                        .with_mut(|joiner| unsafe { (*joiner).take() }),
                    None,
                )
            }
            // SAFETY: `detach` saw the task complete.
            Detached::WithOutput => (None, unsafe { self.take_output() }),
        };
        if joiner.is_none() && output.is_none() {
            // SAFETY: this reference ends here.
            return unsafe { release(self.header, 1) };
        }
        // An output's destructor sees the id of its task, wherever it runs.
        let id = self.header().info.id;
        let _scope = output.is_some().then(|| current::Scope::task(Some(id), 0));
        // SAFETY: this reference ends here.
        unsafe { release(self.header, 1) };
        contain_panic(|| drop(output));
        // The waker is the caller's, and so is its panic.
        drop(joiner);
    }
}
