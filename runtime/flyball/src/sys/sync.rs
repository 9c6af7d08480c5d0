//! The primitives that the runtime's protocols are built on: the real ones, or loom's.

#[cfg(flyball_loom)]
pub(crate) use modelled::*;
#[cfg(not(flyball_loom))]
pub(crate) use real::*;

/// `LocalKey::with` for the poll path, where that is often not inlined. The value must have no
/// destructor.
#[inline(always)]
pub(crate) fn with_local<T, R>(
    key: &'static thread::LocalKey<T>,
    visit: impl FnOnce(&T) -> R,
) -> R {
    (key.try_with(visit)).expect("a thread-local with no destructor is always there")
}

#[cfg(not(flyball_loom))]
mod real {
    pub(crate) use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize};
    pub(crate) use std::thread;

    pub(crate) use crate::sys::mutex::{Mutex, MutexGuard};
    pub(crate) use crate::sys::spin_lock::{SpinGuard, SpinLock};

    #[cfg(test)]
    const _: () = assert!(
        option_env!("FLYBALL_LOOM").is_none(),
        "other rustflags override those of `cargo loom`; unset them, or add `--cfg flyball_loom`"
    );

    /// Goes between a `SeqCst` store and load. Only loom needs telling that they stay in order.
    #[inline]
    pub(crate) fn keep_order() {}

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
                Some(timeout) => self.0.wait_for(&mut guard.guard, timeout).timed_out(),
                None => {
                    self.0.wait(&mut guard.guard);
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
        #[inline]
        pub(crate) fn new(value: T) -> Self {
            Self(std::cell::UnsafeCell::new(value))
        }

        #[inline(always)]
        pub(crate) fn with_mut<R>(&self, access: impl FnOnce(*mut T) -> R) -> R {
            access(self.0.get())
        }
    }
}

/// Loom is a dev-dependency, so only this crate's unit tests build this way.
#[cfg(flyball_loom)]
mod modelled {
    pub(crate) use loom::sync::MutexGuard;
    pub(crate) use loom::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize};
    pub(crate) use loom::{thread, thread_local as local};

    pub(crate) use {Mutex as SpinLock, MutexGuard as SpinGuard};

    pub(crate) fn keep_order() {
        loom::sync::atomic::fence(std::sync::atomic::Ordering::SeqCst);
    }

    const UNPOISONED: &str = "a model ends at its first panic";

    #[derive(Debug)]
    pub(crate) struct Mutex<T>(loom::sync::Mutex<T>);

    impl<T> Mutex<T> {
        pub(crate) fn new(value: T) -> Self {
            Self(loom::sync::Mutex::new(value))
        }

        #[track_caller]
        pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
            self.0.lock().expect(UNPOISONED)
        }

        #[track_caller]
        pub(crate) fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
            self.0.try_lock().ok()
        }

        #[track_caller]
        pub(crate) fn lock_soon(&self) -> Option<MutexGuard<'_, T>> {
            self.try_lock()
        }
    }

    #[derive(Debug, Default)]
    pub(crate) struct Condvar(loom::sync::Condvar);

    impl Condvar {
        /// Never times out, so a lost notification is a deadlock that loom reports.
        #[track_caller]
        pub(crate) fn wait<'a, T>(
            &self,
            guard: MutexGuard<'a, T>,
            _timeout: Option<std::time::Duration>,
        ) -> (MutexGuard<'a, T>, bool) {
            (self.0.wait(guard).expect(UNPOISONED), false)
        }

        pub(crate) fn notify_one(&self) {
            self.0.notify_one();
        }

        pub(crate) fn notify_all(&self) {
            self.0.notify_all();
        }
    }

    #[derive(Debug)]
    pub(crate) struct UnsafeCell<T>(loom::cell::UnsafeCell<T>);

    impl<T> UnsafeCell<T> {
        pub(crate) fn new(value: T) -> Self {
            Self(loom::cell::UnsafeCell::new(value))
        }

        #[track_caller]
        pub(crate) fn with_mut<R>(&self, access: impl FnOnce(*mut T) -> R) -> R {
            self.0.with_mut(access)
        }
    }

    impl<T> Drop for UnsafeCell<T> {
        /// Counts as a write, so that loom checks that every access comes before the cell is freed.
        fn drop(&mut self) {
            self.with_mut(|_| ());
        }
    }
}
