//! The primitives that the runtime's protocols are built on: the real ones, or loom's.

#[cfg(not(flyball_loom))]
pub(crate) use real::*;

#[cfg(not(flyball_loom))]
mod real {
    pub(crate) use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize};
    pub(crate) use std::thread;

    pub(crate) use parking_lot::{Mutex, MutexGuard};

    /// Declares a thread-local with a constant initialiser.
    macro_rules! local {
        ($(#[$meta:meta])* static $name:ident: $type:ty = $value:expr;) => {
            std::thread_local! { $(#[$meta])* static $name: $type = const { $value }; }
        };
    }
    pub(crate) use local;

    /// A condition variable that passes the guard by value, as loom's does.
    #[derive(Debug, Default)]
    pub(crate) struct Condvar(parking_lot::Condvar);

    impl Condvar {
        /// Waits for a notification, and returns whether `timeout` passed first.
        pub(crate) fn wait<'a, T>(
            &self,
            mut guard: MutexGuard<'a, T>,
            timeout: Option<std::time::Duration>,
        ) -> (MutexGuard<'a, T>, bool) {
            let timed_out = match timeout {
                Some(timeout) => self.0.wait_for(&mut guard, timeout).timed_out(),
                None => {
                    self.0.wait(&mut guard);
                    false
                }
            };
            (guard, timed_out)
        }

        pub(crate) fn notify_one(&self) {
            self.0.notify_one();
        }

        pub(crate) fn notify_all(&self) {
            self.0.notify_all();
        }
    }

    /// A cell whose accesses loom can check.
    #[derive(Debug)]
    pub(crate) struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

    impl<T> UnsafeCell<T> {
        #[inline(always)]
        pub(crate) fn new(value: T) -> Self {
            Self(std::cell::UnsafeCell::new(value))
        }

        #[inline(always)]
        pub(crate) fn with_mut<R>(&self, access: impl FnOnce(*mut T) -> R) -> R {
            access(self.0.get())
        }
    }
}
