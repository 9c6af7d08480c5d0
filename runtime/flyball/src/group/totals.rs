//! What is counted for a group.

use std::time::Duration;

use flyball_control::Nanos;

use crate::raw::DeadlineStats;
use crate::snapshot::Percentiles;

/// Delays are counted in four buckets for each power of two, which is precise to an eighth.
const SUB_BUCKET_BITS: u32 = 2;

/// Enough buckets for 2^37 ns, which is over two minutes.
const BUCKETS: usize = 36 << SUB_BUCKET_BITS;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct PollTotals {
    pub(crate) time: Nanos,
    pub(crate) polls: u64,
    pub(crate) longest: Nanos,
}

impl PollTotals {
    #[inline]
    pub(crate) fn add(&mut self, time: Nanos, polls: u64, longest: Nanos) {
        self.time = self.time.wrapping_add(time);
        self.polls += polls;
        self.longest = self.longest.max(longest);
    }
}

/// One group, on one worker or on several.
#[derive(Clone, Default)]
pub(crate) struct GroupTotals {
    pub(crate) polls: PollTotals,
    pub(crate) preemptions: u64,
    /// From a wake, or from the end of the poll that sent it, to the start of the next poll.
    pub(crate) delays: Histogram,
    pub(crate) deadlines: DeadlineStats,
    pub(crate) held_time: Nanos,
    pub(crate) admitted: u64,
    pub(crate) refused: u64,
}

impl GroupTotals {
    pub(crate) fn add(&mut self, other: &Self) {
        let polls = other.polls;
        self.polls.add(polls.time, polls.polls, polls.longest);
        self.preemptions += other.preemptions;
        self.deadlines.add(other.deadlines);
        for (count, more) in self.delays.0.iter_mut().zip(*other.delays.0) {
            *count += more;
        }
        self.held_time += other.held_time;
        self.admitted += other.admitted;
        self.refused += other.refused;
    }
}

#[derive(Clone)]
pub(crate) struct Histogram(Box<[u64; BUCKETS]>);

impl Default for Histogram {
    fn default() -> Self {
        Self(Box::new([0; BUCKETS]))
    }
}

impl Histogram {
    #[inline]
    pub(crate) fn record(&mut self, value: Nanos) {
        let shift = (value | 1 << SUB_BUCKET_BITS).ilog2() - SUB_BUCKET_BITS;
        let bucket = (u64::from(shift) << SUB_BUCKET_BITS) + (value >> shift);
        self.0[(bucket as usize).min(BUCKETS - 1)] += 1;
    }

    pub(crate) fn percentiles(&self) -> Option<Percentiles> {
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

    /// The sum of the values, within an eighth.
    pub(crate) fn sum(&self) -> Nanos {
        let sums = (0..).zip(*self.0);
        (sums.map(|(bucket, count)| Self::middle(bucket).saturating_mul(count)))
            .fold(0, Nanos::saturating_add)
    }

    fn middle(bucket: u64) -> Nanos {
        let shift = (bucket >> SUB_BUCKET_BITS).saturating_sub(1);
        ((bucket - (shift << SUB_BUCKET_BITS)) << shift) + (1 << shift) / 2
    }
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
