//! What tells a suspended thread that the runtime may be waiting for a lock that it holds.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crossbeam::utils::CachePadded;
use flyball_control::Nanos;

use crate::sys::clock::Clock;
use crate::sys::thread::SignalMask;

/// A worker that is this late is taken to be stuck. It is longer than the kernel's usual slice.
const PATIENCE: Nanos = 10_000_000;

pub(crate) struct Pulses {
    pub(super) clock: Arc<Clock>,
    #[cfg_attr(any(not(target_os = "linux"), flyball_loom), allow(dead_code))]
    pub(super) builders_mask: SignalMask,
    /// When each worker expects to run its scheduler next.
    due: Box<[CachePadded<AtomicU64>]>,
    lock_waits: AtomicUsize,
}

/// Lets every suspended thread borrow time, until it is dropped.
pub(crate) struct LockWait(Arc<Pulses>);

impl Pulses {
    pub(crate) fn new(clock: Arc<Clock>, workers: usize) -> Self {
        Self {
            clock,
            builders_mask: SignalMask::current(),
            due: (0..workers).map(|_| AtomicU64::new(0).into()).collect(),
            lock_waits: 0.into(),
        }
    }

    #[inline]
    pub(crate) fn expect(&self, worker: usize, time: Nanos) {
        self.due[worker].store(time, Relaxed);
    }

    pub(crate) fn note_lock_wait(self: &Arc<Self>) -> LockWait {
        self.lock_waits.fetch_add(1, Relaxed);
        LockWait(Arc::clone(self))
    }

    #[cfg_attr(any(not(target_os = "linux"), flyball_loom), allow(dead_code))]
    pub(super) fn has_lock_wait(&self) -> bool {
        self.lock_waits.load(Relaxed) > 0
    }

    /// Takes no lock and allocates nothing, so a signal handler may ask.
    pub(crate) fn is_any_worker_late(&self) -> bool {
        let now = self.clock.now();
        (self.due.iter()).any(|due| now.saturating_sub(due.load(Relaxed)) > PATIENCE)
    }
}

impl Drop for LockWait {
    fn drop(&mut self) {
        self.0.lock_waits.fetch_sub(1, Relaxed);
    }
}
