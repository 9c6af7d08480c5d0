//! The two types that own a runtime.

use std::io;
use std::ops::Deref;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::pin::pin;
use std::time::Duration;

use super::{Builder, EnterGuard, Handle, LocalOptions, RuntimeFlavor, RuntimeMetrics};
use crate::driver::TokioDriver;
use crate::task::JoinHandle;

/// Defines the wrapper of Flyball's type of the same name, with the methods that both have.
macro_rules! runtime_owner {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Debug)]
        pub struct $name {
            inner: flyball::runtime::$name,
            handle: Handle,
        }

        impl $name {
            pub(super) fn wrap(inner: flyball::runtime::$name) -> Self {
                let handle = inner.handle().clone().into();
                Self { inner, handle }
            }

            /// A handle that can be cloned and sent to other threads.
            #[inline]
            pub fn handle(&self) -> &Handle {
                &self.handle
            }

            /// Runs `func` on a thread where it may block.
            #[inline]
            #[track_caller]
            pub fn spawn_blocking<F, R>(&self, func: F) -> JoinHandle<R>
            where
                F: FnOnce() -> R + Send + 'static,
                R: Send + 'static,
            {
                flyball::Handle::spawn_blocking(&self.handle, func)
            }

            /// Runs `future` to its end on this thread, which also runs the tasks of a
            /// current-thread runtime meanwhile.
            ///
            /// # Panics
            ///
            /// In async code.
            #[inline]
            #[track_caller]
            pub fn block_on<F: Future>(&self, future: F) -> F::Output {
                pass_on!(self, block_on_in_place, future: F)
            }

            #[track_caller]
            fn block_on_in_place<F: Future>(&self, future: F) -> F::Output {
                self.handle.refuse_to_nest();
                if self.handle.runtime_flavor() == RuntimeFlavor::MultiThread {
                    return self.inner.block_on(future);
                }
                // Here tokio drops the future in the runtime's context, but where it may block.
                let _context = self.enter();
                let future = pin!(future);
                self.inner.block_on(future)
            }

            /// Makes this runtime current. See [`Handle::enter`].
            pub fn enter(&self) -> EnterGuard<'_> {
                self.handle.enter()
            }

            /// Shuts down, and waits at most `duration` for blocking work to end.
            pub fn shutdown_timeout(self, duration: Duration) {
                if let Some(driver) = TokioDriver::of(&self.handle) {
                    driver.limit_shutdown(duration);
                }
                self.inner.shutdown_timeout(duration);
            }

            /// Shuts down without waiting, which is allowed in async code.
            pub fn shutdown_background(self) {
                self.shutdown_timeout(Duration::ZERO);
            }

            /// The runtime's counters.
            pub fn metrics(&self) -> RuntimeMetrics {
                self.handle.metrics()
            }
        }

        impl Deref for $name {
            type Target = flyball::runtime::$name;

            #[inline]
            fn deref(&self) -> &Self::Target {
                &self.inner
            }
        }

        impl UnwindSafe for $name {}
        impl RefUnwindSafe for $name {}
    };
}

runtime_owner! {
    /// A Flyball runtime with tokio's I/O. Dropping it drops its tasks and waits for blocking work.
    Runtime
}

runtime_owner! {
    /// A current-thread runtime that stays on one thread, so that its tasks need not be `Send`.
    LocalRuntime
}

impl Runtime {
    /// A multi-thread runtime with I/O and timers.
    pub fn new() -> io::Result<Self> {
        Builder::new_multi_thread().enable_all().build()
    }

    /// Runs `future` as a task.
    #[inline]
    #[track_caller]
    pub fn spawn<F>(&self, future: F) -> JoinHandle<F::Output>
    where
        F: Future + Send + 'static,
        F::Output: Send + 'static,
    {
        pass_on!(self.inner, spawn, future: F)
    }
}

impl LocalRuntime {
    /// A runtime with I/O and timers.
    pub fn new() -> io::Result<Self> {
        Builder::new_current_thread()
            .enable_all()
            .build_local(LocalOptions::default())
    }

    /// Runs `future` as a task.
    #[inline]
    #[track_caller]
    pub fn spawn_local<F>(&self, future: F) -> JoinHandle<F::Output>
    where
        F: Future + 'static,
        F::Output: 'static,
    {
        pass_on!(self.inner, spawn_local, future: F)
    }
}
