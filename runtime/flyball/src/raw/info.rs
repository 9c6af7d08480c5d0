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

/// The parts of a task that are fixed when it is spawned.
pub(crate) struct Info {
    pub(crate) id: Id,
    pub(crate) origin: Origin,
    /// The index of its group.
    pub(crate) group: u32,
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
            group: DEFAULT_GROUP,
            weight: DEFAULT_WEIGHT,
            #[cfg(tokio_unstable)]
            instruments: Default::default(),
        }
    }

    pub(crate) fn named(location: &'static Location<'static>, name: &str) -> Self {
        Self::new(Extra {
            location,
            name: Some(name.into()),
            periodic: None,
        })
    }

    #[inline]
    pub(crate) fn location(&self) -> &'static Location<'static> {
        self.origin.location()
    }

    #[inline]
    pub(crate) fn name(&self) -> Option<&Arc<str>> {
        self.origin.extra()?.name.as_ref()
    }

    #[inline]
    pub(crate) fn periodic(&self) -> Option<&PeriodicState> {
        self.origin.extra()?.periodic.as_deref()
    }
}

/// A task's poll times. There is one writer, so plain loads and stores suffice.
#[derive(Default)]
pub(crate) struct Times {
    total: AtomicU64,
    polls: AtomicU64,
    /// These two are the bits of an `f32`.
    longest: AtomicU32,
    budget: AtomicU32,
}

impl Times {
    #[inline]
    pub(crate) fn record(&self, used: Nanos, budget: f32) {
        self.total.store(self.total().wrapping_add(used), Relaxed);
        self.polls.store(self.polls() + 1, Relaxed);
        // The bits of positive numbers order as they do.
        let longest = (self.longest.load(Relaxed)).max((used as i64 as f32).to_bits());
        self.longest.store(longest, Relaxed);
        self.budget.store(budget.to_bits(), Relaxed);
    }

    #[inline]
    pub(crate) fn total(&self) -> Nanos {
        self.total.load(Relaxed)
    }

    #[inline]
    pub(crate) fn polls(&self) -> u64 {
        self.polls.load(Relaxed)
    }

    /// It is exact up to 16 ms, and to seven digits beyond.
    #[inline]
    pub(crate) fn longest(&self) -> Nanos {
        (f32::from_bits(self.longest.load(Relaxed)) as i64 as Nanos).min(self.total())
    }

    /// The budget of the round in which it was last polled.
    pub(crate) fn budget(&self) -> f32 {
        f32::from_bits(self.budget.load(Relaxed))
    }
}
