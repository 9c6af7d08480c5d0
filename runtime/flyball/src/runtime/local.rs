use std::io;
use std::marker::PhantomData;
use std::panic::Location;
use std::time::Duration;

use super::{Builder, EnterGuard, Handle, Runtime, RuntimeMetrics};
use crate::raw::JoinHandle;
use crate::raw::{Info, LARGEST_INLINE_FUTURE};

/// Options for [`Builder::build_local`]. There are none yet.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct LocalOptions {
    thread_bound: PhantomData<*mut ()>,
}

/// A current-thread runtime that stays on its thread, so that its tasks need not be `Send`.
#[derive(Debug)]
pub struct LocalRuntime {
    pub(super) runtime: Runtime,
    pub(super) thread_bound: PhantomData<*mut ()>,
}

impl LocalRuntime {
    /// A local runtime with default settings.
    ///
    /// # Errors
    ///
    /// As [`Builder::build`].
    pub fn new() -> io::Result<Self> {
        Builder::new_current_thread().build_local(LocalOptions::default())
    }

    /// A handle, which other threads can use to spawn tasks that are `Send`.
    pub fn handle(&self) -> &Handle {
        self.runtime.handle()
    }

    /// Starts a task that need not be `Send`.
    #[track_caller]
    pub fn spawn_local<F: Future + 'static>(&self, future: F) -> JoinHandle<F::Output> {
        let info = Info::new(Location::caller());
        if size_of::<F>() > LARGEST_INLINE_FUTURE {
            self.spawn_with(Box::pin(future), info)
        } else {
            self.spawn_with(future, info)
        }
    }

    fn spawn_with<F: Future + 'static>(&self, future: F, info: Info) -> JoinHandle<F::Output> {
        let spawned = self.handle().spawn_if_local(future, info, None);
        spawned.unwrap_or_else(|_| unreachable!("a `LocalRuntime` stays on its thread"))
    }

    /// As [`Runtime::spawn_blocking`].
    #[track_caller]
    pub fn spawn_blocking<F, R>(&self, job: F) -> JoinHandle<R>
    where
        F: FnOnce() -> R + Send + 'static,
        R: Send + 'static,
    {
        self.runtime.spawn_blocking(job)
    }

    /// As [`Runtime::block_on`].
    #[track_caller]
    pub fn block_on<F: Future>(&self, future: F) -> F::Output {
        self.runtime.block_on(future)
    }

    /// As [`Runtime::enter`].
    pub fn enter(&self) -> EnterGuard<'_> {
        self.runtime.enter()
    }

    /// As [`Runtime::metrics`].
    pub fn metrics(&self) -> RuntimeMetrics {
        self.runtime.metrics()
    }

    /// As [`Runtime::shutdown_timeout`].
    pub fn shutdown_timeout(self, timeout: Duration) {
        self.runtime.shutdown_timeout(timeout);
    }

    /// As [`Runtime::shutdown_background`].
    pub fn shutdown_background(self) {
        self.runtime.shutdown_background();
    }
}
