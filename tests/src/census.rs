//! Counts what a process holds, to show that a runtime leaves nothing behind.

use std::alloc::System;
use std::sync::Barrier;
use std::time::Duration;
use std::{fs, thread};

use stats_alloc::StatsAlloc;

use crate::wait_until;

/// The global allocator of a program that takes a [`Census`].
pub type CountingAllocator = StatsAlloc<System>;

/// More threads than any test has at once.
const MOST_THREADS: usize = 256;

/// What the process holds. Threads and descriptors are counted on Linux only.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Census {
    allocations: usize,
    threads: Option<usize>,
    descriptors: Option<usize>,
}

impl Census {
    /// Counts now.
    pub fn take(allocator: &CountingAllocator) -> Self {
        let stats = allocator.stats();
        let entries = |path| fs::read_dir(path).ok().map(Iterator::count);
        Self {
            allocations: stats.allocations.wrapping_sub(stats.deallocations),
            threads: entries("/proc/self/task"),
            descriptors: entries("/proc/self/fd"),
        }
    }

    /// Counts after `warm_up` has made the allocations that a process makes once and keeps.
    pub fn baseline(allocator: &CountingAllocator, warm_up: impl FnOnce()) -> Self {
        let threads = Self::take(allocator).threads;
        grow_parking_table();
        warm_up();
        let ended = wait_until(|| Self::take(allocator).threads == threads);
        assert!(ended, "a thread outlived the warm-up");
        Self::take(allocator)
    }

    /// Waits for the counts to come back to these, since a thread takes a moment to vanish.
    ///
    /// # Errors
    ///
    /// Both sets of counts, if they do not.
    pub fn is_restored(self, allocator: &CountingAllocator) -> Result<(), String> {
        if wait_until(|| Self::take(allocator) == self) {
            return Ok(());
        }
        let after = Self::take(allocator);
        Err(format!("a leak: {self:?} became {after:?}"))
    }
}

/// `parking_lot` keeps one table for the process, which grows with the number of threads that
/// have waited on a lock and never shrinks.
fn grow_parking_table() {
    let all_parked = Barrier::new(MOST_THREADS);
    thread::scope(|scope| {
        for _ in 0..MOST_THREADS {
            scope.spawn(|| {
                let lock = parking_lot::Mutex::new(());
                parking_lot::Condvar::new().wait_for(&mut lock.lock(), Duration::from_micros(1));
                all_parked.wait();
            });
        }
    });
}
