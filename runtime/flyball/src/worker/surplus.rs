//! Workers beyond the number of cores rest while weights are contested and every core is busy.
//!
//! The kernel shares the cores equally among threads. With more busy workers than cores, a group
//! would get a share for each worker that it has a task on, whatever its weight.

use std::num::NonZeroUsize;
use std::sync::atomic::Ordering::Relaxed;

use flyball_control::Nanos;

use super::Workers;
use crate::sys::thread::process_cpu_time;

/// The use of the cores is measured over this long, which spans many of the kernel's slices.
const WINDOW: Nanos = 50_000_000;

/// With less of the cores in use, workers may be blocked, and then more of them do help.
const BUSY: f64 = 0.75;

/// What the watchdog keeps for this.
#[derive(Default)]
pub(crate) struct Surplus {
    cores: Option<usize>,
    /// The time and the process's CPU time at the start of the window.
    start: (Nanos, Nanos),
}

impl Surplus {
    /// Returns whether the number of active workers has changed.
    pub(crate) fn review(&mut self, workers: &Workers, now: Nanos) -> bool {
        let count = || std::thread::available_parallelism().map_or(usize::MAX, NonZeroUsize::get);
        let mut active = workers.count();
        if workers.claims.has_any(now) && *self.cores.get_or_insert_with(count) < active {
            if now < self.start.0 + WINDOW {
                return false;
            }
            let (cores, cpu) = (self.cores.unwrap_or(active), process_cpu_time());
            let (since, before) = std::mem::replace(&mut self.start, (now, cpu));
            if cpu.saturating_sub(before) as f64 >= BUSY * (cores as Nanos * (now - since)) as f64 {
                active = cores;
            }
        }
        let before = workers.active.swap(active, Relaxed);
        for worker in workers.all.iter().take(active).skip(before) {
            worker.signal.raise();
        }
        before != active
    }
}

impl Workers {
    /// The workers from this index on take no task that is not theirs by reservation.
    #[inline]
    pub(crate) fn active(&self) -> usize {
        self.active.load(Relaxed)
    }
}
