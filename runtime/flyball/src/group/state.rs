//! What one runtime's workers share about a group.

use std::sync::{Arc, Weak};

use flyball_control::Nanos;
use flyball_control::scheduler::{self, Meter, SharedGroup};

use super::{GroupSettings, GroupTotals, PollTotals};
use crate::raw::DEFAULT_WEIGHT;
use crate::sys::mutex::Mutex;

/// Admission forgives this much of a core, since periods are rounded to nanoseconds.
pub(crate) const ROUNDING: f64 = 1e-6;

pub(crate) struct GroupState {
    pub(crate) settings: Arc<GroupSettings>,
    parent: Option<Arc<GroupState>>,
    itself: Weak<GroupState>,
    meter: Mutex<Meter>,
    /// The cores that periodic tasks have declared, in it and in its descendants.
    reserved: Mutex<f64>,
    jobs: Mutex<JobCosts>,
    /// What it had on workers that have closed its queue, and in blocking jobs that none saw.
    pub(crate) closed_queues: Mutex<GroupTotals>,
    /// The polls of descendants that have gone, which keep the sums of its subtree from falling.
    pub(crate) gone: Mutex<PollTotals>,
}

/// A blocking job that cannot be stopped pays in advance, or a backlog would all start at once.
#[derive(Default)]
struct JobCosts {
    last: Option<Nanos>,
    overpaid: Nanos,
}

/// What a group's first blocking job is expected to cost.
const FIRST_JOB: Nanos = 1_000_000;

impl GroupState {
    pub(super) fn new(settings: Arc<GroupSettings>, parent: Option<Arc<Self>>) -> Arc<Self> {
        if let Some(parent) = &parent {
            parent.settings.note_child();
        }
        Arc::new_cyclic(|itself| Self {
            settings,
            parent,
            itself: itself.clone(),
            meter: Mutex::default(),
            reserved: Mutex::default(),
            jobs: Mutex::default(),
            closed_queues: Mutex::default(),
            gone: Mutex::default(),
        })
    }

    fn lineage(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |group| group.parent.as_deref())
    }

    /// The weight of its own tasks. Beside children they are one more child, as the default group
    /// is beside the groups at the top.
    pub(crate) fn lane_weight(&self) -> f64 {
        f64::from(match self.settings.has_had_child() {
            true => DEFAULT_WEIGHT,
            false => self.settings.weight(),
        })
    }

    /// The group among whose members its own tasks compete.
    pub(crate) fn branch(&self) -> Option<&dyn SharedGroup> {
        match self.settings.has_had_child() {
            true => Some(self),
            false => self.parent(),
        }
    }

    /// Counts time of its own tasks against every limit that binds them, and returns the time until
    /// which they must wait, if they must.
    #[inline]
    pub(crate) fn bill(&self, used: Nanos, now: Nanos) -> Option<Nanos> {
        self.settings.tightest_limit()?;
        scheduler::bill(self, used, now)
    }

    /// Bills what the last blocking job cost, and returns that.
    pub(crate) fn prepay_job(&self, now: Nanos) -> Nanos {
        let mut jobs = self.jobs.lock();
        let expected = jobs.last.unwrap_or(FIRST_JOB);
        let due = expected.saturating_sub(jobs.overpaid);
        jobs.overpaid = jobs.overpaid.saturating_sub(expected);
        self.bill(due, now);
        expected
    }

    pub(crate) fn settle_job(&self, paid: Nanos, used: Nanos, now: Nanos) {
        let mut jobs = self.jobs.lock();
        let credit = jobs.overpaid + paid;
        (jobs.last, jobs.overpaid) = (Some(used), credit.saturating_sub(used));
        self.bill(used.saturating_sub(credit), now);
    }

    /// Adds a blocking job to its polls, for reports.
    pub(crate) fn count_job(&self, used: Nanos) {
        self.closed_queues.lock().polls.add(used, 1, used);
    }

    /// The time that has counted against its own limit.
    pub(crate) fn billed(&self) -> Nanos {
        self.meter.lock().billed()
    }

    /// The ancestor whose limit has no room for a reservation of `cores`, and the room that it has.
    pub(crate) fn refuses(&self, cores: f64) -> Option<(&str, f64)> {
        self.lineage().skip(1).find_map(|group| {
            let free = group.settings.limit()? - *group.reserved.lock();
            (cores > free + ROUNDING).then(|| (&*group.settings.name, free.max(0.0)))
        })
    }

    /// Adds a reservation, or gives one up if `cores` is negative.
    pub(crate) fn reserve(&self, cores: f64) {
        (self.lineage()).for_each(|group| *group.reserved.lock() += cores);
    }
}

impl Drop for GroupState {
    fn drop(&mut self) {
        if let Some(parent) = &self.parent {
            for polls in [self.closed_queues.lock().polls, *self.gone.lock()] {
                (parent.gone.lock()).add(polls.time, polls.polls, polls.longest);
            }
        }
    }
}

impl SharedGroup for GroupState {
    fn index(&self) -> usize {
        self.settings.index as usize
    }

    fn weight(&self) -> u32 {
        self.settings.weight()
    }

    fn limit(&self) -> Option<f64> {
        self.settings.limit()
    }

    fn parent(&self) -> Option<&dyn SharedGroup> {
        self.parent.as_deref().map(|parent| parent as _)
    }

    fn with_meter(&self, visit: &mut dyn FnMut(&mut Meter)) {
        visit(&mut self.meter.lock());
    }

    fn has_handle(&self) -> bool {
        Arc::strong_count(&self.settings) > 1
    }

    fn share(&self) -> Arc<dyn SharedGroup> {
        self.itself.upgrade().expect("it is alive")
    }
}
