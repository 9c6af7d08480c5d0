//! A worker's latest polls, rounds and budgets, kept while a trace is on.

use std::collections::VecDeque;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use flyball_control::scheduler::{Accounted, Task};
use flyball_control::{Nanos, Round};

use super::Shared;
use super::core::Core;
use super::groups::GroupSettings;
use super::survey::budget;
use crate::raw::{Id, Runnable};

pub(crate) struct Recording {
    /// In the order in which they ended.
    pub(crate) events: VecDeque<(Nanos, Event)>,
    pub(crate) dropped: u64,
    capacity: usize,
}

pub(crate) enum Event {
    Poll {
        used: Nanos,
        task: Id,
        name: Option<Arc<str>>,
        location: &'static Location<'static>,
        group: Option<Arc<GroupSettings>>,
        budget: Option<Duration>,
    },
    Round(Round),
    GroupBudget(Arc<GroupSettings>, Duration),
}

impl Recording {
    fn push(&mut self, now: Nanos, event: Event) {
        if self.events.len() == self.capacity {
            self.events.pop_front();
            self.dropped += 1;
        }
        self.events.push_back((now, event));
    }
}

impl Core {
    #[cold]
    pub(super) fn trace_poll(&mut self, task: &mut Runnable, used: Nanos, now: Nanos) {
        let Some(recording) = &mut self.stats.recording else {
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
        let (Some(recording), Some(round)) = (&mut self.stats.recording, self.stats.last_round)
        else {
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
            let empty = capacity.map(|capacity| Recording {
                events: VecDeque::with_capacity(capacity),
                dropped: 0,
                capacity,
            });
            let old =
                std::mem::replace(&mut worker.core.lock().stats.recording, empty.map(Box::new));
            before.push(old.map(|recording| *recording));
        }
        before.into_iter().collect()
    }
}
