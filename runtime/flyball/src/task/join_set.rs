//! A set of tasks that are joined in the order in which they finish.

#[cfg(tokio_unstable)]
pub(crate) mod builder;
mod members;

use std::future::poll_fn;
use std::task::{Context, Poll, ready};
use std::{fmt, panic};

use self::members::Members;
use crate::runtime::Handle;
use crate::task::{self, AbortHandle, Id, JoinError, JoinHandle, LocalSet, is_boxed};

/// Tasks with one output type, joined in the order in which they finish.
///
/// Dropping the set aborts the tasks in it.
///
/// ```
/// # #[flyball::main(flavor = "current_thread")]
/// # async fn main() {
/// let mut squares = flyball::JoinSet::new();
/// for n in 1..=3 {
///     squares.spawn(async move { n * n });
/// }
/// let mut sum = 0;
/// while let Some(square) = squares.join_next().await {
///     sum += square.unwrap();
/// }
/// assert_eq!(sum, 14);
/// # }
/// ```
pub struct JoinSet<T> {
    members: Members<T>,
}

impl<T> JoinSet<T> {
    /// An empty set.
    pub fn new() -> Self {
        Self {
            members: Members::new(),
        }
    }

    /// The number of tasks that have not been joined, finished or not.
    pub fn len(&self) -> usize {
        self.members.len()
    }

    /// Whether no task is left to join.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

impl<T: 'static> JoinSet<T> {
    /// Spawns a task into the set, as [`task::spawn`] does.
    ///
    /// # Panics
    ///
    /// Outside a runtime.
    #[track_caller]
    pub fn spawn<F>(&mut self, task: F) -> AbortHandle
    where
        F: Future<Output = T> + Send + 'static,
        T: Send,
    {
        self.insert(task::spawn(task))
    }

    /// Spawns a task into the set, on the runtime of `handle`.
    #[track_caller]
    pub fn spawn_on<F>(&mut self, task: F, handle: &Handle) -> AbortHandle
    where
        F: Future<Output = T> + Send + 'static,
        T: Send,
    {
        if const { is_boxed::<F>() } {
            self.insert(handle.spawn(Box::pin(task)))
        } else {
            self.insert(handle.spawn(task))
        }
    }

    /// Spawns a `!Send` task into the set, as [`task::spawn_local`] does.
    ///
    /// # Panics
    ///
    /// Outside a [`LocalSet`] or a [`LocalRuntime`](crate::runtime::LocalRuntime).
    #[track_caller]
    pub fn spawn_local<F>(&mut self, task: F) -> AbortHandle
    where
        F: Future<Output = T> + 'static,
    {
        self.insert(task::spawn_local(task))
    }

    /// Spawns a `!Send` task into the set, to run when `local_set` does.
    #[track_caller]
    pub fn spawn_local_on<F>(&mut self, task: F, local_set: &LocalSet) -> AbortHandle
    where
        F: Future<Output = T> + 'static,
    {
        self.insert(local_set.spawn_local(task))
    }

    /// Adds a blocking job to the set, as [`task::spawn_blocking`] does.
    ///
    /// # Panics
    ///
    /// Outside a runtime.
    #[track_caller]
    pub fn spawn_blocking<F>(&mut self, f: F) -> AbortHandle
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send,
    {
        self.insert(task::spawn_blocking(f))
    }

    /// Adds a blocking job to the set, on the runtime of `handle`.
    #[track_caller]
    pub fn spawn_blocking_on<F>(&mut self, f: F, handle: &Handle) -> AbortHandle
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send,
    {
        self.insert(handle.spawn_blocking(f))
    }

    fn insert(&mut self, handle: JoinHandle<T>) -> AbortHandle {
        let abort = handle.abort_handle();
        self.members.insert(handle);
        abort
    }

    /// Waits for a task to finish and removes it, or returns `None` if the set is empty.
    ///
    /// Cancelling this removes no task.
    pub async fn join_next(&mut self) -> Option<Result<T, JoinError>> {
        poll_fn(|cx| self.poll_join_next(cx)).await
    }

    /// Like [`join_next`](Self::join_next), with the task's id. An error has it in
    /// [`JoinError::id`].
    pub async fn join_next_with_id(&mut self) -> Option<Result<(Id, T), JoinError>> {
        poll_fn(|cx| self.poll_join_next_with_id(cx)).await
    }

    /// Removes a task that has finished, if there is one.
    pub fn try_join_next(&mut self) -> Option<Result<T, JoinError>> {
        Some(self.try_next()?.0.into_output())
    }

    /// Like [`try_join_next`](Self::try_join_next), with the task's id.
    pub fn try_join_next_with_id(&mut self) -> Option<Result<(Id, T), JoinError>> {
        self.try_next().map(output_with_id)
    }

    fn try_next(&mut self) -> Option<JoinHandle<T>> {
        match self.members.poll_next(None) {
            Poll::Ready(finished) => finished,
            Poll::Pending => None,
        }
    }

    /// Polls for a task to finish. Only the waker of the latest call is woken.
    pub fn poll_join_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<T, JoinError>>> {
        match ready!(self.members.poll_next(Some(cx.waker()))) {
            Some(finished) => Poll::Ready(Some(finished.0.into_output())),
            None => Poll::Ready(None),
        }
    }

    /// Like [`poll_join_next`](Self::poll_join_next), with the task's id.
    pub fn poll_join_next_with_id(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<(Id, T), JoinError>>> {
        Poll::Ready(ready!(self.members.poll_next(Some(cx.waker()))).map(output_with_id))
    }

    /// Waits for every task, and returns the outputs in the order in which they finished.
    ///
    /// # Panics
    ///
    /// If a task panics or is cancelled. The remaining tasks are then aborted.
    pub async fn join_all(mut self) -> Vec<T> {
        let mut outputs = Vec::with_capacity(self.len());
        while let Some(result) = self.join_next().await {
            match result.map_err(JoinError::try_into_panic) {
                Ok(output) => outputs.push(output),
                Err(Ok(payload)) => panic::resume_unwind(payload),
                Err(Err(cancelled)) => panic!("{cancelled}"),
            }
        }
        outputs
    }

    /// Aborts every task and waits until all have ended. Their panics are ignored.
    pub async fn shutdown(&mut self) {
        self.abort_all();
        while self.join_next().await.is_some() {}
    }

    /// Aborts every task. They stay in the set until they are joined.
    pub fn abort_all(&mut self) {
        self.members.abort_all();
    }

    /// Empties the set and lets its tasks run on.
    pub fn detach_all(&mut self) {
        self.members = Members::new();
    }
}

fn output_with_id<T>(finished: JoinHandle<T>) -> Result<(Id, T), JoinError> {
    let id = finished.id();
    finished.0.into_output().map(|output| (id, output))
}

impl<T> Drop for JoinSet<T> {
    fn drop(&mut self) {
        self.members.abort_all();
    }
}

impl<T> Default for JoinSet<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> fmt::Debug for JoinSet<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JoinSet").field("len", &self.len()).finish()
    }
}

/// Spawns each future on the current runtime.
impl<T, F> Extend<F> for JoinSet<T>
where
    F: Future<Output = T> + Send + 'static,
    T: Send + 'static,
{
    #[track_caller]
    fn extend<I: IntoIterator<Item = F>>(&mut self, tasks: I) {
        for task in tasks {
            self.spawn(task);
        }
    }
}

/// Spawns each future on the current runtime.
impl<T, F> FromIterator<F> for JoinSet<T>
where
    F: Future<Output = T> + Send + 'static,
    T: Send + 'static,
{
    #[track_caller]
    fn from_iter<I: IntoIterator<Item = F>>(tasks: I) -> Self {
        let mut set = Self::new();
        set.extend(tasks);
        set
    }
}
