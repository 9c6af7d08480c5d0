//! Stands in for the `spin` crate in loom's models, with a flag that loom can see.

pub(super) mod mutex {
    use std::ops::Deref;
    use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

    use crate::sys::mutex::is_holding;
    use crate::sys::sync::{AtomicBool, thread};

    const STOPPABLE: &str = "a thread could be suspended with the lock";

    /// The real mutex only keeps the value, and loom takes no order from it.
    pub(crate) struct SpinMutex<T>(AtomicBool, spin::mutex::SpinMutex<T>);

    pub(crate) struct SpinMutexGuard<'a, T> {
        value: spin::mutex::SpinMutexGuard<'a, T>,
        /// It is dropped after the value.
        _flag: Lower<'a>,
    }

    struct Lower<'a>(&'a AtomicBool);

    impl<T> SpinMutex<T> {
        pub(crate) fn new(value: T) -> Self {
            Self(AtomicBool::new(false), value.into())
        }

        /// Loom must be told that a waiter can do nothing until another thread has run.
        pub(crate) fn is_locked(&self) -> bool {
            let is_locked = self.0.load(Relaxed);
            if is_locked {
                thread::yield_now();
            }
            is_locked
        }

        pub(crate) fn try_lock(&self) -> Option<SpinMutexGuard<'_, T>> {
            self.0
                .compare_exchange(false, true, Acquire, Relaxed)
                .ok()?;
            assert!(is_holding(), "{STOPPABLE}");
            Some(SpinMutexGuard {
                value: self.1.try_lock().expect("the lock has two holders"),
                _flag: Lower(&self.0),
            })
        }
    }

    impl<T> Deref for SpinMutexGuard<'_, T> {
        type Target = T;

        fn deref(&self) -> &T {
            &self.value
        }
    }

    impl Drop for Lower<'_> {
        fn drop(&mut self) {
            assert!(is_holding(), "{STOPPABLE}");
            self.0.store(false, Release);
        }
    }
}
