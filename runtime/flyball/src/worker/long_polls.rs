//! Counts long polls, and gives them to the groups of rules that say `long = true`.
//!
//! A task moves to such a group when a poll of its is expected or found to be long. It moves back
//! with its next short poll, or when it sleeps after a poll that the limit could stop.

use std::collections::BTreeMap;
use std::panic::Location;
use std::sync::Arc;

use flyball_control::Nanos;
use flyball_control::scheduler::{Accounted, Entry, Outcome, Task};

use super::Workers;
use super::decisions::LONG_POLL;
use super::state::State;
use crate::group::{GroupSettings, PollTotals};
use crate::raw::{FutureType, Runnable};

/// By the address of a spawn location and the key of a future type.
#[derive(Default)]
pub(super) struct LongPolls(BTreeMap<(usize, usize), LongPollSum>);

#[derive(Clone)]
pub(crate) struct LongPollSum {
    pub(crate) location: &'static Location<'static>,
    pub(crate) future: FutureType,
    pub(crate) totals: PollTotals,
}

impl LongPolls {
    fn add(&mut self, task: &Runnable, cpu: Nanos) {
        let (location, future) = (task.info().location(), task.future());
        let key = (std::ptr::from_ref(location).addr(), future.key());
        let sum = self.0.entry(key).or_insert(LongPollSum {
            location,
            future,
            totals: PollTotals::default(),
        });
        sum.totals.add(cpu, 1, cpu);
    }
}

impl Workers {
    #[inline]
    pub(super) fn has_long_rule(&self) -> bool {
        (self.config.rules.as_ref()).is_some_and(|rules| rules.has_long_rule())
    }

    pub(crate) fn long_polls(&self) -> Vec<LongPollSum> {
        let mut sums = Vec::new();
        for worker in &self.all {
            sums.extend(worker.lock().counters.long_polls.0.values().cloned());
        }
        sums
    }
}

impl State {
    fn is_among_long_polls(&mut self, task: &Runnable) -> bool {
        self.queue_of(task).settings().is_for_long_polls
    }

    /// The group to which a task must move for a poll of this kind.
    fn group_for_poll(
        &mut self,
        workers: &Workers,
        task: &Runnable,
        is_long: bool,
    ) -> Option<Arc<GroupSettings>> {
        let rules = workers.config.rules.as_ref()?;
        let may_move = rules.has_long_rule() && !task.is_periodic();
        (may_move && is_long != self.is_among_long_polls(task))
            .then(|| rules.group_for_poll(self.index, task.info(), task.future(), is_long))?
    }

    /// The group that a task belongs to, if it is in another for its long polls.
    #[inline]
    pub(super) fn own_group(&mut self, workers: &Workers, task: &Runnable) -> Option<u32> {
        let group = (workers.has_long_rule()).then(|| self.group_for_poll(workers, task, false))?;
        Some(group?.index)
    }

    /// Queues the pick, whose poll is expected to be long, in the group for that. Gives it back if
    /// it need not move.
    pub(super) fn queue_as_long(
        &mut self,
        workers: &Arc<Workers>,
        mut task: Runnable,
        now: Nanos,
    ) -> Option<Runnable> {
        let Some(group) = self.group_for_poll(workers, &task, true) else {
            return Some(task);
        };
        self.scheduler.abandon(now);
        task.info().set_group(group.index);
        task.account().change_peers();
        self.house(workers, &mut task, Some(&group));
        self.push(task, Entry::Moved, now);
        None
    }

    /// Moves the running pick to the group for a poll of its kind. Returns whether it has moved.
    pub(super) fn sort_running(
        &mut self,
        workers: &Arc<Workers>,
        task: &mut Runnable,
        is_long: bool,
        now: Nanos,
    ) -> bool {
        let Some(group) = self.group_for_poll(workers, task, is_long) else {
            return false;
        };
        task.info().set_group(group.index);
        self.house(workers, task, Some(&group));
        self.scheduler.transfer_running(task, now);
        true
    }

    /// Notes a poll that has ended on the front thread, and has not been counted or charged yet.
    #[inline(never)]
    pub(super) fn sort_poll(
        &mut self,
        workers: &Arc<Workers>,
        task: &mut Runnable,
        cpu: Nanos,
        now: Nanos,
    ) {
        let is_long = cpu >= LONG_POLL;
        if is_long {
            self.counters.long_polls.add(task, cpu);
        }
        // Nothing could have held a task's first long poll back. If those counted, a stream of new
        // tasks would put the group in debt without end.
        if self.sort_running(workers, task, is_long, now) && task.times().longest() < LONG_POLL {
            self.scheduler.spare_limit(cpu);
        }
    }

    /// Notes a poll that has ended on another thread.
    pub(super) fn sort_detached_poll(&mut self, task: &Runnable, cpu: Nanos, outcome: Outcome) {
        if cpu >= LONG_POLL {
            self.counters.long_polls.add(task, cpu);
        }
        if outcome == Outcome::Blocked && self.is_among_long_polls(task) {
            task.reference().mark_misplaced();
        }
    }
}
