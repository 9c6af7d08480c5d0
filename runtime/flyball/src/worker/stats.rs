//! The counters that a worker keeps as it polls. They sit behind its lock, so they are plain.

use std::collections::HashMap;
use std::panic::Location;

use flyball_control::{Nanos, Round};

use crate::raw::Runnable;

/// Delays are counted in four buckets for each power of two, which is precise to an eighth.
const SUB_BUCKET_BITS: u32 = 2;

/// Enough buckets for 2^37 ns, which is over two minutes.
const BUCKETS: usize = 36 << SUB_BUCKET_BITS;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct PollTotals {
    pub(super) time: Nanos,
    pub(super) polls: u64,
    pub(super) longest: Nanos,
}

impl PollTotals {
    #[inline(always)]
    pub(super) fn add(&mut self, time: Nanos, polls: u64, longest: Nanos) {
        self.time = self.time.wrapping_add(time);
        self.polls += polls;
        self.longest = self.longest.max(longest);
    }
}

/// One group on one worker.
#[derive(Default)]
pub(super) struct LaneStats {
    pub(super) totals: PollTotals,
    /// From a wake, or from the end of the poll that sent it, to the start of the next poll.
    pub(super) delays: Histogram,
}

pub(super) struct Histogram(pub(super) Box<[u64; BUCKETS]>);

impl Default for Histogram {
    fn default() -> Self {
        Self(Box::new([0; BUCKETS]))
    }
}

impl Histogram {
    #[inline(always)]
    pub(super) fn record(&mut self, value: Nanos) {
        let shift = (value | 1 << SUB_BUCKET_BITS).ilog2() - SUB_BUCKET_BITS;
        let bucket = (u64::from(shift) << SUB_BUCKET_BITS) + (value >> shift);
        self.0[(bucket as usize).min(BUCKETS - 1)] += 1;
    }
}

#[derive(Default)]
pub(super) struct WorkerStats {
    /// The sum of its poll times.
    pub(super) busy: Nanos,
    pub(super) parks: u64,
    pub(super) last_round: Option<Round>,
    pub(super) finished: FinishedTasks,
}

/// Tasks that have ended, summed by where they were spawned, which bounds the memory.
#[derive(Default)]
pub(super) struct FinishedTasks {
    pub(super) sums: Vec<FinishedSum>,
    by_address: HashMap<usize, usize>,
    /// The sum that was last added to, which is most often the next as well.
    recent: usize,
}

pub(super) struct FinishedSum {
    pub(super) location: &'static Location<'static>,
    pub(super) tasks: u64,
    pub(super) totals: PollTotals,
}

impl FinishedTasks {
    #[inline]
    pub(super) fn add(&mut self, task: &Runnable) {
        let location = task.info().location;
        if !self
            .sums
            .get(self.recent)
            .is_some_and(|sum| std::ptr::eq(sum.location, location))
        {
            self.look_up(location);
        }
        let (sum, times) = (&mut self.sums[self.recent], task.times());
        sum.tasks += 1;
        sum.totals
            .add(times.total(), times.polls(), times.longest());
    }

    #[inline(never)]
    fn look_up(&mut self, location: &'static Location<'static>) {
        self.recent = *self
            .by_address
            .entry(std::ptr::from_ref(location).addr())
            .or_insert_with(|| {
                self.sums.push(FinishedSum {
                    location,
                    tasks: 0,
                    totals: PollTotals::default(),
                });
                self.sums.len() - 1
            });
    }
}
