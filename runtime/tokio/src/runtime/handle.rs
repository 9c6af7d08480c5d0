//! A handle to a runtime, and entering its context.

use std::ops::Deref;
use std::panic::{RefUnwindSafe, UnwindSafe};

use super::{Id, RuntimeFlavor, RuntimeMetrics, TryCurrentError};
use crate::driver::{TokioDriver, outlive_later_thread_locals};
use crate::task::JoinHandle;

/// A handle to a runtime, cheap to clone.
#[derive(Clone, Debug)]
pub struct Handle(flyball::Handle);

/// Keeps a runtime current on this thread. Guards must be dropped in reverse order.
#[derive(Debug)]
#[must_use = "the context is left when the guard is dropped"]
pub struct EnterGuard<'a> {
    _tokio: Option<real_tokio::runtime::EnterGuard<'a>>,
    _flyball: flyball::runtime::EnterGuard<'a>,
}

impl Handle {
    /// The current runtime.
    ///
    /// # Panics
    ///
    /// Outside the context of a runtime.
    #[inline]
    #[track_caller]
    pub fn current() -> Self {
        Self(flyball::Handle::current())
    }

    /// The current runtime, or why there is none.
    #[inline]
    pub fn try_current() -> Result<Self, TryCurrentError> {
        // Programs call this so that tokio's thread-local outlives one of their own.
        outlive_later_thread_locals();
        flyball::Handle::try_current().map(Self)
    }

    /// Makes this runtime current, so that the thread can spawn and create timers and sockets.
    pub fn enter(&self) -> EnterGuard<'_> {
        EnterGuard {
            _flyball: self.0.enter(),
            _tokio: TokioDriver::of(&self.0).and_then(TokioDriver::enter_tokio),
        }
    }

    /// Runs `future` as a task on this runtime.
    #[inline]
    #[track_caller]
    pub fn spawn<F>(&self, future: F) -> JoinHandle<F::Output>
    where
        F: Future + Send + 'static,
        F::Output: Send + 'static,
    {
        pass_on!(self.0, spawn, future: F)
    }

    /// Runs `func` on a thread where it may block.
    #[inline]
    #[track_caller]
    pub fn spawn_blocking<F, R>(&self, func: F) -> JoinHandle<R>
    where
        F: FnOnce() -> R + Send + 'static,
        R: Send + 'static,
    {
        self.0.spawn_blocking(func)
    }

    /// Runs `future` to its end on this thread. It does not drive a current-thread runtime.
    ///
    /// # Panics
    ///
    /// In async code.
    #[inline]
    #[track_caller]
    pub fn block_on<F: Future>(&self, future: F) -> F::Output {
        self.refuse_to_nest();
        pass_on!(self.0, block_on, future: F)
    }

    #[track_caller]
    pub(super) fn refuse_to_nest(&self) {
        if let Some(driver) = TokioDriver::of(&self.0) {
            driver.refuse_to_nest();
        }
    }

    /// Whether the runtime has its own worker threads.
    pub fn runtime_flavor(&self) -> RuntimeFlavor {
        self.0.runtime_flavor()
    }

    /// Tells this runtime from the others in the process.
    pub fn id(&self) -> Id {
        self.0.id()
    }

    /// The name given to [`Builder::name`](super::Builder::name).
    pub fn name(&self) -> Option<&str> {
        self.0.name()
    }

    /// The runtime's counters.
    pub fn metrics(&self) -> RuntimeMetrics {
        self.0.metrics()
    }
}

#[cfg(tokio_unstable)]
impl Handle {
    /// Lists the tasks that have not ended, without traces.
    pub async fn dump(&self) -> super::Dump {
        self.0.dump().await
    }

    /// Whether this task is being polled for a dump. It never is.
    pub fn is_tracing() -> bool {
        flyball::Handle::is_tracing()
    }
}

impl From<flyball::Handle> for Handle {
    fn from(handle: flyball::Handle) -> Self {
        Self(handle)
    }
}

impl Deref for Handle {
    type Target = flyball::Handle;

    #[inline]
    fn deref(&self) -> &flyball::Handle {
        &self.0
    }
}

impl UnwindSafe for Handle {}
impl RefUnwindSafe for Handle {}
