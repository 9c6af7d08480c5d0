//! Shows a group's gate what waits for the caller's worker.
//!
//! Each worker has gates of its own, so requests share no lock. Stealing keeps the queues alike.

use std::sync::Arc;

use flyball_control::admission::Refusal;
use flyball_control::scheduler::Occupancy;

use super::state::State;
use super::{Workers, context};
use crate::group::GroupSettings;
use crate::group::gate::{Gate, is_background};
use crate::local::SharedQueue;
use crate::raw::current;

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
        let is_counted = current::note_admission_request() && index == own_group;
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
            let background = state.scheduler.count_waiting(lane, &is_background, now)
                + (set.as_mut()).map_or(0, |set| set.count_waiting(lane, is_background, now));
            state.gate(lane).note_census(background, now);
        }
        let queues = [
            state.scheduler.occupancy(lane, now),
            set.map_or(Occupancy::none(now), |set| set.occupancy(lane, now)),
        ];
        let queue = state.scheduler.group(lane).expect("the queue is open");
        let target = (queue.settings().target_wait()).unwrap_or(self.config.target_wait);
        let decision = (queue.gate.get_or_insert_default()).decide(queues, is_counted, target, now);
        match decision {
            Ok(()) => queue.totals.admitted += 1,
            Err(_) => queue.totals.refused += 1,
        }
        decision
    }
}

impl State {
    fn gate(&mut self, lane: usize) -> &mut Gate {
        let queue = self.scheduler.group(lane).expect("the queue is open");
        queue.gate.get_or_insert_default()
    }
}
