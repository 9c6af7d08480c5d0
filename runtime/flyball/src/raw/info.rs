//! What a task says about itself, and what is measured about it.

use std::panic::Location;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use flyball_control::Nanos;
use flyball_control::scheduler::Reservation;

use super::{Extra, Id, Origin};
use crate::sys::mutex::Mutex;

/// Every runtime's default group has this index.
pub(crate) const DEFAULT_GROUP: u32 = 0;

/// The weight of a task or group that was given none.
pub(crate) const DEFAULT_WEIGHT: u32 = 1;

/// The parts of a task that are fixed when it is spawned, and its group, which rules may change.
pub(crate) struct Info {
    pub(crate) id: Id,
    pub(crate) origin: Origin,
    group: AtomicU32,
    pub(crate) weight: u32,
    #[cfg(tokio_unstable)]
    pub(crate) instruments: super::probe::Instruments,
}

/// What a periodic task shares with its `Ticks`.
pub(crate) struct PeriodicState {
    /// The worker that it was admitted to, and never leaves.
    pub(crate) worker: usize,
    pub(crate) reservation: Mutex<Reservation>,
    pub(crate) stats: Mutex<DeadlineStats>,
}

/// How a periodic task has kept its deadlines.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub struct DeadlineStats {
    /// Jobs that ended by their deadline.
    pub met: u64,
    /// Jobs that ended after it.
    pub missed: u64,
    /// Releases that passed while a late job ran.
    pub skipped: u64,
    /// The sum of the times by which jobs missed.
    pub lateness: Duration,
}

impl DeadlineStats {
    pub(crate) fn add(&mut self, other: Self) {
        self.met += other.met;
        self.missed += other.missed;
        self.skipped += other.skipped;
        self.lateness = self.lateness.saturating_add(other.lateness);
    }
}

impl Info {
    /// An unnamed task of weight 1 in the default group.
    #[inline]
    pub(crate) fn new(origin: impl Into<Origin>) -> Self {
        Self {
            id: Id::next(),
            origin: origin.into(),
            group: DEFAULT_GROUP.into(),
            weight: DEFAULT_WEIGHT,
            #[cfg(tokio_unstable)]
            instruments: Default::default(),
        }
    }

    pub(crate) fn named(location: &'static Location<'static>, name: &str) -> Self {
        Self::new(Extra {
            name: Some(name.into()),
            ..Extra::at(location)
        })
    }

    /// The index of its group.
    #[inline]
    pub(crate) fn group(&self) -> u32 {
        self.group.load(Relaxed)
    }

    /// Only for whoever has the right to run the task, while no scheduler holds it.
    #[inline]
    pub(crate) fn set_group(&self, index: u32) {
        self.group.store(index, Relaxed);
    }

    #[inline]
    pub(crate) fn location(&self) -> &'static Location<'static> {
        self.origin.location()
    }

    #[inline]
    pub(crate) fn name(&self) -> Option<&Arc<str>> {
        self.origin.extra()?.name.as_ref()
    }

    pub(crate) fn route(&self) -> Option<&str> {
        self.origin
            .extra()
            .filter(|it| it.is_route)?
            .name
            .as_deref()
    }

    #[inline]
    pub(crate) fn periodic(&self) -> Option<&PeriodicState> {
        self.origin.extra()?.periodic.as_deref()
    }
}

/// These fit a task's longest poll into half a word: exactly up to 2 s, and then to 0.1 ms for
/// two days.
const EXACT: Nanos = 1 << 31;
const COARSE_STEP: Nanos = 100_000;

/// The count of polls leaves its highest byte to the history of their lengths.
const COUNT_BITS: u32 = u64::BITS - u8::BITS;

/// A task's poll times. There is one writer, so plain loads and stores suffice.
#[derive(Default)]
pub(crate) struct Times {
    total: AtomicU64,
    polls: AtomicU64,
    /// In nanoseconds up to [`EXACT`], and in coarse steps from there.
    longest: AtomicU32,
    /// The bits of an `f32`.
    budget: AtomicU32,
}

impl Times {
    #[inline]
    pub(crate) fn record(&self, used: Nanos, budget: f32) {
        self.total.store(self.total().wrapping_add(used), Relaxed);
        self.polls.store(self.polls.load(Relaxed) + 1, Relaxed);
        let coarse = || EXACT + ((used - EXACT) / COARSE_STEP).min(EXACT - 1);
        let length = if used < EXACT { used } else { coarse() } as u32;
        if length > self.longest.load(Relaxed) {
            self.longest.store(length, Relaxed);
        }
        self.budget.store(budget.to_bits(), Relaxed);
    }

    #[inline]
    pub(crate) fn total(&self) -> Nanos {
        self.total.load(Relaxed)
    }

    #[inline]
    pub(crate) fn polls(&self) -> u64 {
        self.polls.load(Relaxed) & ((1 << COUNT_BITS) - 1)
    }

    /// A bit for each of its last polls that was long, with the latest lowest.
    #[inline]
    pub(crate) fn long_polls(&self) -> u8 {
        (self.polls.load(Relaxed) >> COUNT_BITS) as u8
    }

    /// A short poll needs no note while none of the last was long.
    pub(crate) fn note_length(&self, is_long: bool) {
        let long_polls = u64::from(self.long_polls() << 1 | u8::from(is_long));
        (self.polls).store(long_polls << COUNT_BITS | self.polls(), Relaxed);
    }

    #[inline]
    pub(crate) fn longest(&self) -> Nanos {
        let length = Nanos::from(self.longest.load(Relaxed));
        length.min(EXACT) + length.saturating_sub(EXACT) * COARSE_STEP
    }

    /// The budget of the round in which it was last polled.
    pub(crate) fn budget(&self) -> f32 {
        f32::from_bits(self.budget.load(Relaxed))
    }
}

#[cfg(all(test, not(flyball_loom)))]
mod tests {
    use super::*;

    #[test]
    fn the_longest_poll_is_exact_up_to_two_seconds_and_never_too_long() {
        let times = Times::default();
        for used in [7, EXACT - 1, EXACT, 3_000_000_000, 86_400_000_000_000] {
            times.record(used, 0.0);
            times.record(1, 0.0);
            let error = used - times.longest();
            assert!(error == 0 || used > EXACT && error < COARSE_STEP, "{used}");
        }
    }
}
