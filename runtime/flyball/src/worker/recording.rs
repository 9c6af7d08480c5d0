//! A worker's latest polls, rounds and budgets, kept while a trace is on.

use std::collections::VecDeque;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use flyball_control::scheduler::{Accounted, Task};
use flyball_control::{Nanos, Round};

use super::Workers;
use super::counters::budget;
use super::state::State;
use crate::group::GroupSettings;
use crate::raw::{Id, Runnable};

pub(crate) struct Recording {
    /// In the order in which they ended.
    pub(crate) events: VecDeque<(Nanos, Event)>,
    pub(crate) dropped: u64,
    capacity: usize,
}

pub(crate) enum Event {
    /// A poll, or a slice of one.
    Poll {
        used: Nanos,
        is_preempted: bool,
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
    fn new(capacity: usize) -> Self {
        Self {
            events: VecDeque::with_capacity(capacity),
            dropped: 0,
            capacity,
        }
    }

    fn push(&mut self, now: Nanos, event: Event) {
        if self.events.len() == self.capacity {
            self.events.pop_front();
            self.dropped += 1;
        }
        self.events.push_back((now, event));
    }
}

impl State {
    #[cold]
    pub(super) fn trace_poll(
        &mut self,
        task: &mut Runnable,
        used: Nanos,
        is_preempted: bool,
        now: Nanos,
    ) {
        let Some(recording) = &mut self.recording else {
            return;
        };
        let queue = self.scheduler.group(task.lane());
        let poll = Event::Poll {
            used,
            is_preempted,
            task: task.info().id,
            name: task.info().name().cloned(),
            location: task.info().location(),
            group: queue.map(|queue| Arc::clone(queue.settings())),
            budget: budget(task.account().budget()),
        };
        recording.push(now, poll);
    }

    /// Records the last round, and the budgets of the groups that have work.
    pub(super) fn trace_round(&mut self, now: Nanos) {
        let (Some(recording), Some(round)) = (&mut self.recording, self.counters.last_round) else {
            return;
        };
        recording.push(now, Event::Round(round));
        for lane in self
            .scheduler
            .lanes_from(0, now)
            .filter(|lane| lane.tasks > 0)
        {
            if let Some(budget) = budget(lane.budget) {
                let group = Arc::clone(lane.group.settings());
                recording.push(now, Event::GroupBudget(group, budget));
            }
        }
    }
}

impl Workers {
    /// Gives each worker an empty recording of `capacity` events, or none, and returns those that
    /// they had.
    pub(crate) fn swap_recordings(&self, capacity: Option<usize>) -> Option<Vec<Recording>> {
        let mut before = Vec::new();
        for worker in &self.all {
            let empty = capacity.map(Recording::new).map(Box::new);
            let mut state = worker.lock();
            state.scheduler.end_stretch();
            let old = std::mem::replace(&mut state.recording, empty);
            before.push(old.map(|recording| *recording));
        }
        before.into_iter().collect()
    }
}
