//! The counters that a worker keeps as it polls. They sit behind its lock, so they are plain.

use std::collections::HashMap;
use std::panic::Location;
use std::time::Duration;

use flyball_control::{Nanos, Round};

use crate::raw::{DeadlineStats, Id, Placement, Runnable};
use crate::snapshot::Percentiles;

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
#[derive(Clone, Default)]
pub(super) struct LaneStats {
    pub(super) totals: PollTotals,
    /// From a wake, or from the end of the poll that sent it, to the start of the next poll.
    pub(super) delays: Histogram,
    pub(super) deadlines: DeadlineStats,
}

/// One group on any number of workers.
#[derive(Default)]
pub(super) struct GroupTotals {
    pub(super) lanes: LaneStats,
    pub(super) held_time: Nanos,
}

impl GroupTotals {
    pub(super) fn add(&mut self, other: &Self) {
        let (ours, theirs) = (&mut self.lanes, &other.lanes);
        let polls = theirs.totals;
        ours.totals.add(polls.time, polls.polls, polls.longest);
        ours.deadlines.add(theirs.deadlines);
        for (count, more) in ours.delays.0.iter_mut().zip(*theirs.delays.0) {
            *count += more;
        }
        self.held_time += other.held_time;
    }
}

#[derive(Clone)]
pub(super) struct Histogram(Box<[u64; BUCKETS]>);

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

    pub(super) fn percentiles(&self) -> Option<Percentiles> {
        let count: u64 = self.0.iter().sum();
        let at = |fraction: f64| {
            let rank = ((count as f64 * fraction).ceil() as u64).clamp(1, count.max(1));
            let mut seen = 0;
            let bucket = self.0.iter().position(|in_bucket| {
                seen += in_bucket;
                seen >= rank
            })?;
            Some(Duration::from_nanos(Self::middle(bucket as u64)))
        };
        Some(Percentiles {
            count,
            p50: at(0.5)?,
            p90: at(0.9)?,
            p99: at(0.99)?,
            p999: at(0.999)?,
            max: at(1.0)?,
        })
    }

    fn middle(bucket: u64) -> Nanos {
        let shift = (bucket >> SUB_BUCKET_BITS).saturating_sub(1);
        ((bucket - (shift << SUB_BUCKET_BITS)) << shift) + (1 << shift) / 2
    }
}

/// The poll that the worker's thread is in.
#[derive(Clone, Copy)]
pub(super) struct Polling {
    pub(super) task: Id,
    pub(super) placement: Placement,
    pub(super) since: Nanos,
}

#[derive(Default)]
pub(super) struct WorkerStats {
    /// The sum of its poll times.
    pub(super) busy: Nanos,
    pub(super) parks: u64,
    pub(super) last_round: Option<Round>,
    pub(super) finished: FinishedTasks,
    pub(super) stalls: u64,
    /// Stalled polls that lost the worker to another thread, and are still running.
    pub(super) relieved: Vec<Polling>,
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

/// A budget for a report, if it is one that bounds anything.
pub(super) fn budget(nanos: f32) -> Option<Duration> {
    (nanos > 0.0 && nanos.is_finite()).then(|| Duration::from_nanos(nanos as Nanos))
}

#[cfg(all(test, not(flyball_loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_delay_is_read_back_within_an_eighth() {
        for delay in (0..300).chain((8..36).flat_map(|bits| [(1 << bits) - 1, 1 << bits])) {
            let mut histogram = Histogram::default();
            histogram.record(delay);
            let read = histogram.percentiles().unwrap().p50.as_nanos() as u64;
            assert!(read.abs_diff(delay) <= delay / 8, "{delay} read as {read}");
        }
    }

    #[test]
    fn percentiles_go_by_rank() {
        let mut histogram = Histogram::default();
        assert_eq!(histogram.percentiles(), None);
        for (delay, times) in [(1, 500), (2, 400), (3, 90), (4, 9), (5, 1)] {
            (0..times).for_each(|_| histogram.record(delay));
        }
        let found = histogram.percentiles().unwrap();
        let found = [found.p50, found.p90, found.p99, found.p999, found.max];
        assert_eq!(found, [1, 2, 3, 4, 5].map(Duration::from_nanos));
    }
}
