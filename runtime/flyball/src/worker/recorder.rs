//! Fills the workers' recordings, and exchanges them.

use std::sync::Arc;

use flyball_control::Nanos;
use flyball_control::scheduler::{Accounted, Task};

use super::Shared;
use super::core::Core;
use super::recording::{Event, Recording};
use super::stats::budget;
use crate::raw::Runnable;

impl Core {
    #[cold]
    pub(super) fn trace_poll(&mut self, task: &mut Runnable, used: Nanos, now: Nanos) {
        let Some(recording) = &mut self.recording else {
            return;
        };
        let lane = self.scheduler.group(task.lane());
        let poll = Event::Poll {
            used,
            task: task.info().id,
            name: task.info().name().cloned(),
            location: task.info().location,
            group: lane.map(|lane| Arc::clone(lane.settings())),
            budget: budget(task.account().budget()),
        };
        recording.push(now, poll);
    }

    /// Records the last round, and the budgets of the groups that have work.
    pub(super) fn trace_round(&mut self, now: Nanos) {
        let (Some(recording), Some(round)) = (&mut self.recording, self.stats.last_round) else {
            return;
        };
        recording.push(now, Event::Round(round));
        for lane in self.scheduler.lanes().filter(|lane| lane.tasks > 0) {
            if let Some(budget) = budget(lane.budget) {
                recording.push(
                    now,
                    Event::GroupBudget(Arc::clone(lane.group.settings()), budget),
                );
            }
        }
    }
}

impl Shared {
    /// Gives each worker an empty recording of `capacity` events, or none, and returns those that
    /// they had.
    pub(crate) fn swap_recordings(&self, capacity: Option<usize>) -> Option<Vec<Recording>> {
        let mut before = Vec::new();
        for worker in &self.workers {
            let empty = capacity.map(Recording::new);
            let old = std::mem::replace(&mut worker.core.lock().recording, empty.map(Box::new));
            before.push(old.map(|recording| *recording));
        }
        before.into_iter().collect()
    }
}
