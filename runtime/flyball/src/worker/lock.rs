//! The lock on a worker's core.
//!
//! The worker takes it once for every poll and every wake, and others take it rarely and briefly.
//! A lock that can put waiters to sleep needs a second atomic operation to release, which would
//! be a fifth of a yield's cost. So waiters spin, and then nap.

#[cfg(flyball_loom)]
pub(super) use crate::sync::{Mutex as Lock, MutexGuard as Guard};
#[cfg(not(flyball_loom))]
pub(super) use spinning::{Guard, Lock};

#[cfg(not(flyball_loom))]
mod spinning {
    use std::time::Duration;

    use crossbeam::utils::Backoff;
    use spin::mutex::{SpinMutex, SpinMutexGuard};

    /// A waiter that has spun in vain sleeps this long at a time, so that a holder which was
    /// descheduled gets a core even if its priority is lower.
    const NAP: Duration = Duration::from_micros(20);

    pub(in crate::worker) type Guard<'a, T> = SpinMutexGuard<'a, T>;

    pub(in crate::worker) struct Lock<T>(SpinMutex<T>);

    impl<T> Lock<T> {
        pub(in crate::worker) fn new(value: T) -> Self {
            Self(SpinMutex::new(value))
        }

        #[inline(always)]
        pub(in crate::worker) fn lock(&self) -> Guard<'_, T> {
            self.0.try_lock().unwrap_or_else(|| self.wait())
        }

        #[cold]
        fn wait(&self) -> Guard<'_, T> {
            let backoff = Backoff::new();
            loop {
                if !self.0.is_locked()
                    && let Some(guard) = self.0.try_lock()
                {
                    return guard;
                }
                if backoff.is_completed() {
                    std::thread::sleep(NAP);
                    backoff.reset();
                } else {
                    backoff.snooze();
                }
            }
        }
    }
}
