//! The lock on a worker's state.
//!
//! The worker takes it once for every poll and every wake, and others take it rarely and briefly.
//! A lock that can put waiters to sleep needs a second atomic operation to release, which would
//! be a fifth of a yield's cost. So waiters spin, and then nap.

use std::time::Duration;

use crossbeam::utils::Backoff;
use spin::mutex::{SpinMutex, SpinMutexGuard};

#[cfg(flyball_loom)]
use super::modelled_spin as spin;
use super::mutex::Held;

/// A waiter that has spun in vain sleeps this long at a time, so that a holder which was
/// descheduled gets a core even if its priority is lower.
const NAP: Duration = Duration::from_micros(20);

/// Some microseconds' worth. A waiter never yields, for which Linux takes away its turn.
const SPINS: usize = 10;

pub(crate) type SpinGuard<'a, T> = Held<SpinMutexGuard<'a, T>>;

pub(crate) struct SpinLock<T>(SpinMutex<T>);

impl<T> SpinLock<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(SpinMutex::new(value))
    }

    #[inline]
    pub(crate) fn try_lock(&self) -> Option<SpinGuard<'_, T>> {
        Held::acquire(|| self.0.try_lock())
    }

    #[cold]
    pub(crate) fn lock(&self) -> SpinGuard<'_, T> {
        loop {
            match self.lock_soon() {
                Some(guard) => return guard,
                None => std::thread::sleep(NAP),
            }
        }
    }

    /// Spins for the lock, and gives up where `lock` would nap.
    pub(crate) fn lock_soon(&self) -> Option<SpinGuard<'_, T>> {
        let backoff = Backoff::new();
        for _ in 0..SPINS {
            if let Some(guard) = (!self.0.is_locked()).then(|| self.try_lock()).flatten() {
                return Some(guard);
            }
            backoff.spin();
        }
        None
    }
}
