//! The public handles of a task.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::pin::Pin;
use std::task::{Context, Poll};

use super::{Id, Join, JoinError, TaskRef};

/// Awaits a task's output. Dropping it detaches the task, which runs on.
pub struct JoinHandle<T>(pub(crate) Join<T>);

impl<T> JoinHandle<T> {
    /// Cancels the task: its future is dropped in place of its next poll.
    ///
    /// A task that has finished is unaffected, as is a blocking job that has started.
    pub fn abort(&self) {
        self.0.with_task(TaskRef::abort);
    }

    /// Whether the task has ended. After an abort, that is once its future has been dropped.
    pub fn is_finished(&self) -> bool {
        self.0.with_task(TaskRef::is_complete)
    }

    /// Returns a handle that can abort the task without awaiting it.
    #[must_use = "an abort handle does nothing until `abort` is called"]
    pub fn abort_handle(&self) -> AbortHandle {
        AbortHandle(self.0.with_task(TaskRef::clone))
    }

    /// The task's id.
    pub fn id(&self) -> Id {
        self.0.with_task(|task| task.info().id)
    }
}

impl<T> Future for JoinHandle<T> {
    type Output = Result<T, JoinError>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.poll(cx)
    }
}

impl<T> Unpin for JoinHandle<T> {}
impl<T> UnwindSafe for JoinHandle<T> {}
impl<T> RefUnwindSafe for JoinHandle<T> {}

impl<T> fmt::Debug for JoinHandle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JoinHandle")
            .field("id", &self.id())
            .finish()
    }
}

/// Aborts a task without the right to its output. Dropping it does nothing to the task.
#[derive(Clone)]
pub struct AbortHandle(TaskRef);

impl AbortHandle {
    /// Cancels the task, as [`JoinHandle::abort`] does.
    pub fn abort(&self) {
        self.0.abort();
    }

    /// Whether the task has ended.
    pub fn is_finished(&self) -> bool {
        self.0.is_complete()
    }

    /// The task's id.
    pub fn id(&self) -> Id {
        self.0.info().id
    }
}

impl UnwindSafe for AbortHandle {}
impl RefUnwindSafe for AbortHandle {}

impl fmt::Debug for AbortHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AbortHandle")
            .field("id", &self.id())
            .finish()
    }
}
