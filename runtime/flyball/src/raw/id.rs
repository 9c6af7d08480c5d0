use std::cell::Cell;
use std::fmt;
use std::num::NonZeroU64;
use std::sync::atomic::{AtomicU64, Ordering};

/// Threads take ids in blocks of this many, so that spawning shares no cache line.
const BLOCK: u64 = 1024;

/// Identifies a task. No two tasks in a process have the same id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Id(NonZeroU64);

impl Id {
    #[inline]
    pub(super) fn next() -> Self {
        static BLOCKS: AtomicU64 = AtomicU64::new(0);
        thread_local! {
            static LAST: Cell<u64> = const { Cell::new(0) };
        }
        let mut last = LAST.get();
        if last % BLOCK == 0 {
            last = BLOCKS.fetch_add(BLOCK, Ordering::Relaxed);
        }
        let id = NonZeroU64::MIN.saturating_add(last);
        LAST.set(id.get());
        Self(id)
    }

    /// The id of a task that a driver runs and has numbered itself. No task of ours has it.
    #[doc(hidden)] // For flyball-tokio.
    pub fn of_drivers_task(number: NonZeroU64) -> Self {
        Self(number | 1 << 63)
    }

    #[inline]
    pub(crate) fn get(self) -> u64 {
        self.0.get()
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
