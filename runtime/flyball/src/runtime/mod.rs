//! Building a runtime, running futures on it, and reaching it from other threads.

pub(crate) mod admission;
mod builder;
#[cfg(tokio_unstable)]
pub(crate) mod dump;
mod environment;
mod exports;
pub(crate) mod group;
mod handle;
mod local;
mod metrics;

use std::fmt;
use std::io;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::time::Duration;

pub use builder::Builder;
pub(crate) use handle::no_runtime;
pub use handle::{EnterGuard, Handle, Id, RuntimeFlavor, TryCurrentError};
pub use local::{LocalOptions, LocalRuntime};
pub use metrics::RuntimeMetrics;

#[cfg(feature = "trace")]
pub use crate::observe::trace::Trace;
pub use crate::quota::CpuQuota;
use crate::raw::JoinHandle;
use crate::worker::context::{self, Entered};
pub use crate::worker::{Frame, Preemption, Stall};

/// The index of the worker that this thread is running, if it is running one.
pub fn worker_index() -> Option<usize> {
    context::with_lease(|lease| lease.index)
}

/// A set of workers with their timers, and a pool of threads for blocking calls.
///
/// Dropping it drops every task, and waits for the polls and blocking jobs that are under way.
pub struct Runtime {
    handle: Handle,
    /// How long dropping it waits.
    patience: Option<Duration>,
    _rules_file: Option<crate::rules::Following>,
}

impl Runtime {
    /// A multi-thread runtime with default settings.
    ///
    /// # Errors
    ///
    /// As [`Builder::build`].
    pub fn new() -> io::Result<Self> {
        Builder::new_multi_thread().build()
    }

    /// A handle, which can be cloned and sent to other threads.
    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// Starts a task.
    #[track_caller]
    pub fn spawn<F>(&self, future: F) -> JoinHandle<F::Output>
    where
        F: Future + Send + 'static,
        F::Output: Send + 'static,
    {
        self.handle.spawn(future)
    }

    /// Runs a blocking function on the pool.
    #[track_caller]
    pub fn spawn_blocking<F, R>(&self, job: F) -> JoinHandle<R>
    where
        F: FnOnce() -> R + Send + 'static,
        R: Send + 'static,
    {
        self.handle.spawn_blocking(job)
    }

    /// Runs a future to completion on this thread.
    ///
    /// A current-thread runtime runs its tasks only during this call, and the future competes
    /// with them as a task of the default group. On a multi-thread runtime no budget governs it.
    ///
    /// # Panics
    ///
    /// Panics if the future does, or if this thread is already polling for a runtime.
    #[track_caller]
    pub fn block_on<F: Future>(&self, future: F) -> F::Output {
        self.handle.0.block_on(std::pin::pin!(Some(future)), true)
    }

    /// Makes this the thread's current runtime, until the guard is dropped.
    pub fn enter(&self) -> EnterGuard<'_> {
        self.handle.enter()
    }

    /// Counts of workers and tasks.
    pub fn metrics(&self) -> RuntimeMetrics {
        self.handle.metrics()
    }

    /// Shuts down, and waits at most `timeout`. Threads that are still blocked then are left to
    /// end by themselves.
    pub fn shutdown_timeout(mut self, timeout: Duration) {
        self.patience = Some(timeout);
    }

    /// Shuts down without waiting, which is allowed inside a task.
    pub fn shutdown_background(self) {
        self.shutdown_timeout(Duration::ZERO);
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        #[cfg(all(feature = "inspect", unix))]
        crate::observe::inspect::retire(&self.handle.0);
        let would_block_a_poll =
            context::entered() != Entered::No && self.patience != Some(Duration::ZERO);
        self.handle.0.shut_down(if would_block_a_poll {
            Some(Duration::ZERO)
        } else {
            self.patience
        });
        assert!(
            !would_block_a_poll || std::thread::panicking(),
            "Cannot drop a runtime in a context where blocking is not allowed. \
             Inside async code, call `shutdown_background` instead."
        );
    }
}

impl UnwindSafe for Runtime {}
impl RefUnwindSafe for Runtime {}

impl fmt::Debug for Runtime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Runtime")
            .field("handle", &self.handle)
            .finish_non_exhaustive()
    }
}
