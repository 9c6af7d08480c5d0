//! What a task says about itself, and what is measured about it.

use std::panic::Location;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use flyball_control::Nanos;
use flyball_control::scheduler::Reservation;

use super::Id;
use crate::sys::mutex::Mutex;

/// Every runtime's default group has this index.
pub(crate) const DEFAULT_GROUP: u32 = 0;

/// The weight of a task or group that was given none.
pub(crate) const DEFAULT_WEIGHT: u32 = 1;

/// The parts of a task that are fixed when it is spawned.
pub(crate) struct Info {
    pub(crate) id: Id,
    pub(crate) location: &'static Location<'static>,
    /// The index of its group.
    pub(crate) group: u32,
    pub(crate) weight: u32,
    pub(crate) extra: Option<Box<Extra>>,
    #[cfg(tokio_unstable)]
    pub(crate) instruments: super::probe::Instruments,
}

/// What few tasks have.
pub(crate) struct Extra {
    pub(crate) name: Option<Arc<str>>,
    pub(crate) periodic: Option<Arc<PeriodicState>>,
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
    pub(crate) fn new(location: &'static Location<'static>) -> Self {
        Self {
            id: Id::next(),
            location,
            group: DEFAULT_GROUP,
            weight: DEFAULT_WEIGHT,
            extra: None,
            #[cfg(tokio_unstable)]
            instruments: Default::default(),
        }
    }

    pub(crate) fn named(location: &'static Location<'static>, name: &str) -> Self {
        let extra = Extra {
            name: Some(name.into()),
            periodic: None,
        };
        Self {
            extra: Some(Box::new(extra)),
            ..Self::new(location)
        }
    }

    pub(crate) fn name(&self) -> Option<&Arc<str>> {
        self.extra.as_ref()?.name.as_ref()
    }

    #[inline]
    pub(crate) fn periodic(&self) -> Option<&PeriodicState> {
        self.extra.as_ref()?.periodic.as_deref()
    }
}

/// A task's poll times. There is one writer, so plain loads and stores suffice.
#[derive(Default)]
pub(crate) struct Times {
    total: AtomicU64,
    polls: AtomicU64,
    longest: AtomicU64,
    budget: AtomicU32,
}

impl Times {
    #[inline]
    pub(crate) fn record(&self, used: Nanos, budget: f32) {
        self.total.store(self.total().wrapping_add(used), Relaxed);
        self.polls.store(self.polls() + 1, Relaxed);
        self.longest.store(self.longest().max(used), Relaxed);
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

    #[inline]
    pub(crate) fn longest(&self) -> Nanos {
        self.longest.load(Relaxed)
    }

    /// The budget of the round in which it was last polled.
    pub(crate) fn budget(&self) -> f32 {
        f32::from_bits(self.budget.load(Relaxed))
    }
}
