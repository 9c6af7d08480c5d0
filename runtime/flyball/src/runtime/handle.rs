use std::fmt;
use std::marker::PhantomData;
use std::panic::{Location, RefUnwindSafe, UnwindSafe};
use std::sync::Arc;
use std::time::Duration;

use flyball_control::OutOfRange;
use futures::task::{FutureObj, Spawn, SpawnError};

use super::RuntimeMetrics;
use super::builder::check_round;
use crate::driver::Driver;
use crate::executor::Executor;
use crate::executor::context::{self, RuntimeGuard};
use crate::raw::JoinHandle;
use crate::raw::{Info, LARGEST_INLINE_FUTURE};
use crate::snapshot::Snapshot;

/// Reaches a runtime from any thread. It does not keep the runtime running.
#[derive(Clone)]
pub struct Handle(pub(crate) Arc<Executor>);

/// Keeps a runtime current on this thread. See [`Handle::enter`].
#[must_use = "the runtime is current only until the guard is dropped"]
pub struct EnterGuard<'a> {
    _current: RuntimeGuard,
    handle: PhantomData<&'a Handle>,
}

/// Identifies a runtime or a `LocalSet`. No two in a process have the same id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Id(u64);

/// Where a runtime's tasks run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RuntimeFlavor {
    /// On the thread that calls `block_on`.
    CurrentThread,
    /// On threads of the runtime's own.
    MultiThread,
}

/// The thread has no current runtime.
#[derive(Debug)]
#[non_exhaustive]
pub struct TryCurrentError;

#[track_caller]
#[cold]
pub(crate) fn no_runtime() -> ! {
    panic!("{TryCurrentError}")
}

impl Handle {
    /// The runtime that is current on this thread.
    ///
    /// # Panics
    ///
    /// Panics if there is none.
    #[track_caller]
    pub fn current() -> Self {
        match Self::try_current() {
            Ok(handle) => handle,
            Err(_) => no_runtime(),
        }
    }

    /// The runtime that is current on this thread.
    ///
    /// # Errors
    ///
    /// Fails outside a runtime's tasks, threads, `block_on` and [`enter`](Self::enter).
    pub fn try_current() -> Result<Self, TryCurrentError> {
        context::with_runtime(|shared| Self(Arc::clone(shared))).ok_or(TryCurrentError)
    }

    /// Makes this the thread's current runtime, until the guard is dropped.
    ///
    /// Guards must be dropped in the reverse of the order in which they were made.
    pub fn enter(&self) -> EnterGuard<'_> {
        self.make_current()
    }

    /// As [`enter`](Self::enter), with a guard that a thread's start hook can keep.
    #[doc(hidden)] // For flyball-tokio.
    pub fn enter_owned(self) -> EnterGuard<'static> {
        self.make_current()
    }

    fn make_current(&self) -> EnterGuard<'static> {
        EnterGuard {
            _current: context::set_runtime(&self.0),
            handle: PhantomData,
        }
    }

    /// Starts a task. If the runtime has shut down, it resolves as cancelled.
    #[track_caller]
    pub fn spawn<F>(&self, future: F) -> JoinHandle<F::Output>
    where
        F: Future + Send + 'static,
        F::Output: Send + 'static,
    {
        let info = Info::new(Location::caller());
        JoinHandle(self.0.spawn(future, info, None).into_join())
    }

    /// Starts a task that need not be `Send`, if this is a `LocalRuntime` of the calling thread.
    pub(crate) fn spawn_if_local<F: Future + 'static>(
        &self,
        future: F,
        info: Info,
        group: Option<&crate::Group>,
    ) -> Result<JoinHandle<F::Output>, F> {
        self.0
            .spawn_local(future, info, group.map(|group| &group.0))
            .map(|spawned| JoinHandle(spawned.into_join()))
    }

    /// Runs a blocking function on the pool, as [`spawn_blocking`](crate::task::spawn_blocking) does.
    #[track_caller]
    pub fn spawn_blocking<F, R>(&self, job: F) -> JoinHandle<R>
    where
        F: FnOnce() -> R + Send + 'static,
        R: Send + 'static,
    {
        if size_of::<F>() > LARGEST_INLINE_FUTURE {
            self.0.spawn_blocking(Box::new(job))
        } else {
            self.0.spawn_blocking(job)
        }
    }

    /// Runs a future to completion on this thread. No budget governs it.
    ///
    /// This does not run the tasks or timers of a current-thread runtime: only
    /// [`Runtime::block_on`](super::Runtime::block_on) does.
    ///
    /// # Panics
    ///
    /// Panics if the future does, or if this thread is already polling for a runtime.
    #[track_caller]
    pub fn block_on<F: Future>(&self, future: F) -> F::Output {
        self.0.block_on(std::pin::pin!(Some(future)), false)
    }

    /// The set point for the length of a round, τr°.
    pub fn round(&self) -> Duration {
        Duration::from_nanos(self.0.round())
    }

    /// Changes τr°, from each worker's next round on.
    ///
    /// # Errors
    ///
    /// Refuses what [`Builder::round`](super::Builder::round) does not allow, and changes nothing.
    pub fn set_round(&self, round: Duration) -> Result<(), OutOfRange> {
        self.0.set_round(check_round("round", round)?);
        Ok(())
    }

    /// Where the runtime's tasks run.
    pub fn runtime_flavor(&self) -> RuntimeFlavor {
        if self.0.config.multi_thread {
            RuntimeFlavor::MultiThread
        } else {
            RuntimeFlavor::CurrentThread
        }
    }

    /// The runtime's id.
    pub fn id(&self) -> Id {
        Id(self.0.id)
    }

    /// The name that the runtime was built with.
    pub fn name(&self) -> Option<&str> {
        self.0.config.name.as_deref()
    }

    /// The driver that the runtime was built with.
    #[doc(hidden)] // For flyball-tokio.
    pub fn driver(&self) -> Option<&dyn Driver> {
        self.0.driver()
    }

    /// Who is using the CPU: the poll times, shares and deadlines of every task and group.
    ///
    /// It takes time in proportion to the number of tasks, and holds a worker's lock for only a
    /// few at a time. A task that calls it keeps its own worker throughout, so with very many
    /// tasks, call it from [`spawn_blocking`](Self::spawn_blocking) or another thread.
    pub fn snapshot(&self) -> Snapshot {
        crate::observe::snapshot(&self.0)
    }

    /// Counts of workers and tasks.
    pub fn metrics(&self) -> RuntimeMetrics {
        RuntimeMetrics(self.clone())
    }
}

impl Spawn for Handle {
    #[track_caller]
    fn spawn_obj(&self, future: FutureObj<'static, ()>) -> Result<(), SpawnError> {
        self.status()?;
        self.spawn(future);
        Ok(())
    }

    fn status(&self) -> Result<(), SpawnError> {
        (!self.0.is_closing())
            .then_some(())
            .ok_or_else(SpawnError::shutdown)
    }
}

impl UnwindSafe for Handle {}
impl RefUnwindSafe for Handle {}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handle")
            .field("id", &self.0.id)
            .field("flavor", &self.runtime_flavor())
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for EnterGuard<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EnterGuard").finish_non_exhaustive()
    }
}

impl Id {
    pub(crate) fn next() -> Self {
        Self(crate::executor::next_runtime_id())
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl TryCurrentError {
    /// Whether the cause is that no runtime is current. It always is.
    pub fn is_missing_context(&self) -> bool {
        true
    }

    /// Whether the cause is that the thread is ending. It never is: the context outlives that.
    pub fn is_thread_local_destroyed(&self) -> bool {
        false
    }
}

impl fmt::Display for TryCurrentError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Programs match on tokio's words, so the message opens with them.
        f.write_str(
            "there is no reactor running, must be called from the context of a Tokio 1.x runtime \
             or a Flyball one: call this inside a task, `block_on` or `Handle::enter`",
        )
    }
}

impl std::error::Error for TryCurrentError {}
