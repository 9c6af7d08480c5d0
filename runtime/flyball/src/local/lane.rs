//! A local task and its group, as the scheduler sees them.

use std::sync::Arc;

use flyball_control::scheduler::{self, Account, Accounted, LaneReport, Reservation, Task};
use flyball_control::{Job, Nanos, Pace, Process};

use crate::group::{GroupState, GroupTotals};
use crate::raw::Runnable;

/// A task in a set's scheduler, with what its history leads the set to expect.
pub(super) struct Queued {
    pub(super) task: Runnable,
    pub(super) pace: Pace,
}

impl Process for Queued {
    fn id(&self) -> u64 {
        self.task.id()
    }

    fn weight(&self) -> f64 {
        self.task.weight()
    }

    fn job(&self) -> Option<Job> {
        None
    }

    fn prefetch(&self) {
        self.task.prefetch();
    }

    fn pace(&self) -> Pace {
        self.pace
    }
}

impl Accounted for Queued {
    fn account(&mut self) -> &mut Account {
        self.task.account()
    }

    fn is_ending(&self) -> bool {
        self.task.is_ending()
    }
}

impl Task for Queued {
    fn lane(&self) -> usize {
        self.task.lane()
    }

    fn is_periodic(&self) -> bool {
        false
    }

    fn reservation<R>(&self, _: impl FnOnce(&mut Reservation) -> R) -> Option<R> {
        None
    }
}

/// What a set keeps for a group.
pub(super) struct Lane {
    pub(super) group: Arc<GroupState>,
    pub(super) totals: GroupTotals,
    /// Outside a runtime there is no timer to end a pause with, so limits are ignored.
    pub(super) has_timers: bool,
}

impl Lane {
    pub(super) fn totals(lane: &LaneReport<'_, Self>) -> GroupTotals {
        GroupTotals {
            held_time: lane.held_time,
            ..lane.group.totals.clone()
        }
    }

    /// Leaves the counts of a lane that is closing with its group.
    pub(super) fn retire(lane: &LaneReport<'_, Self>) {
        let group = &lane.group.group;
        group.closed_queues.lock().add(&Self::totals(lane));
    }
}

impl scheduler::Group for Lane {
    fn weight(&self) -> f64 {
        self.group.lane_weight()
    }

    fn branch(&self) -> Option<&dyn scheduler::SharedGroup> {
        self.group.branch()
    }

    fn limit(&self) -> Option<f64> {
        self.group
            .settings
            .tightest_limit()
            .filter(|_| self.has_timers)
    }

    fn bill(&self, used: Nanos, now: Nanos) -> Option<Nanos> {
        self.has_timers.then(|| self.group.bill(used, now))?
    }

    fn note_delay(&mut self, delay: Nanos) {
        self.totals.delays.record(delay);
    }

    fn note_poll(&mut self, used: Nanos) {
        self.totals.polls.add(used, 1, used);
    }
}
