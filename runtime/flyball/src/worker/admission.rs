//! Shows a group's gate what waits for the caller's worker.
//!
//! Each worker has gates of its own, so requests share no lock. Stealing keeps the queues alike.

use std::collections::VecDeque;
use std::sync::Arc;

use flyball_control::Nanos;
use flyball_control::admission::Refusal;
use flyball_control::scheduler::{Occupancy, Task};

use super::state::State;
use super::{Workers, context};
use crate::group::GroupSettings;
use crate::group::gate::{Backlog, Gate, is_background};
use crate::local::SharedQueue;
use crate::raw::{Runnable, current};

/// A request looks at no more than this many tasks of a list that all groups share.
const SAMPLE: usize = 32;

impl Workers {
    /// Decides on a request for `group`, or else for the caller's. `set` is the queue of the
    /// caller's `LocalSet`.
    pub(crate) fn admit(
        self: &Arc<Self>,
        group: Option<&Arc<GroupSettings>>,
        set: Option<&SharedQueue>,
    ) -> Result<(), Refusal> {
        let own_group = context::inherited_group(self);
        let mut index = group.map_or(own_group, |group| group.index);
        let has_caller = current::note_admission_request() && index == own_group;
        let (worker, now) = (&self.all[self.nearest()], self.clock.now());
        let mut state = worker.lock();
        if state.closed {
            return Ok(());
        }
        if state.scheduler.group(index as usize).is_none() {
            let group = group.map_or_else(|| self.groups.settings(index), Arc::clone);
            index = group.index;
            if state.scheduler.group(index as usize).is_none() {
                state.open_queue(self, index, Some(&group));
            }
        }
        let (lane, mut set) = (index as usize, set.map(|queue| queue.lock()));
        if state.gate(lane).needs_census(now) {
            let background = state.count_background(lane, now)
                + (set.as_mut()).map_or(0, |set| set.count_waiting(lane, is_background, now));
            state.gate(lane).note_census(background, now);
        }
        let (back, none) = (state.back.as_ref(), Occupancy::none(now));
        let backlog = Backlog {
            queues: [
                state.scheduler.occupancy(lane, now),
                back.map_or(none, |back| back.scheduler.occupancy(lane, now)),
                set.map_or(none, |set| set.occupancy(lane, now)),
            ],
            set_aside: estimate(&state.unsure, lane) + estimate(&state.deferred, lane),
            has_caller,
        };
        let queue = state.scheduler.group(lane).expect("the queue is open");
        let target = (queue.settings().target_wait()).unwrap_or(self.config.target_wait);
        let decision = (queue.gate.get_or_insert_default()).decide(&backlog, target, now);
        match decision {
            Ok(()) => queue.totals.admitted += 1,
            Err(_) => queue.totals.refused += 1,
        }
        decision
    }
}

/// About how many of `tasks` are of one lane.
fn estimate(tasks: &VecDeque<Runnable>, lane: usize) -> usize {
    let step = tasks.len().div_ceil(SAMPLE).max(1);
    let sample = tasks.iter().step_by(step);
    step * sample.filter(|task| task.lane() == lane).count()
}

impl State {
    fn count_background(&mut self, lane: usize, now: Nanos) -> usize {
        let back = self.back.as_mut().map(|back| &mut back.scheduler);
        let schedulers = back.into_iter().chain([&mut self.scheduler]);
        let queued: usize =
            (schedulers.map(|it| it.count_waiting(lane, &is_background, now))).sum();
        let set_aside = self.unsure.iter().chain(&self.deferred);
        queued + (set_aside.filter(|task| task.lane() == lane && is_background(task))).count()
    }

    fn gate(&mut self, lane: usize) -> &mut Gate {
        let queue = self.scheduler.group(lane).expect("the queue is open");
        queue.gate.get_or_insert_default()
    }
}
