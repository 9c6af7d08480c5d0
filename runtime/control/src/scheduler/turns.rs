//! Whose turn it is among the groups, and which of them their limits hold back.

use std::cmp::Reverse;

use super::{Entry, Group, Scheduler, SharedGroup, Task};
use crate::balance::BRANCH;
use crate::tuning::HELD_SLACK;
use crate::{Arrival, Nanos, Psc};

impl<T: Task, Q: Psc<T>, G: Group> Scheduler<T, Q, G> {
    /// When a limit may next let tasks go.
    #[inline]
    pub fn next_release(&self) -> Option<Nanos> {
        self.held.peek().map(|&Reverse((at, _))| at)
    }

    /// Scales the weight of a lane or a branch on this worker, until it next runs out of work.
    pub fn set_boost(&mut self, node: usize, boost: f64) {
        if node & BRANCH != 0 {
            self.groups.set_boost(node, boost);
        } else if let Some(lane) = self.lanes.get(node) {
            lane.node.boost = boost;
        }
    }

    /// Enters a lane that has got work into the groups' rounds.
    #[inline(never)]
    pub(super) fn compete(&mut self, index: usize, now: Nanos) {
        let lane = self.lanes.open(index);
        let weight = lane.weight();
        self.groups.place(&mut lane.node, lane.group.branch());
        self.groups.compete(&mut lane.node, weight, now);
    }

    /// Charges the lane whose turn it is for polls that took `used` together.
    #[inline]
    pub(super) fn charge_turn(&mut self, used: Nanos, last_poll: Nanos) {
        self.passed_over_since = None;
        self.groups.charge(used, last_poll);
    }

    #[inline]
    pub(super) fn end_turn_if_due(&mut self, now: Nanos) {
        if self.groups.left().is_some_and(|left| left <= 0.0) || self.groups.has_woken() {
            self.end_turn(Arrival::Interrupted, now);
        }
    }

    #[inline(never)]
    pub(super) fn end_turn(&mut self, arrival: Arrival, now: Nanos) {
        let Some(ticket) = self.groups.turn.take() else {
            return;
        };
        let (index, lane) = (ticket.node, self.lanes.open(ticket.node));
        let has_work = lane.tasks.len() > 0 && lane.held_since.is_none();
        // Its group has had a first child.
        let moves = lane.node.parent != lane.group.branch().map(SharedGroup::index);
        let weight = (has_work && !moves).then(|| lane.weight());
        (self.groups).end_turn(&mut lane.node, ticket, weight, arrival, now);
        if lane.tasks.len() == 0 {
            lane.node.boost = 1.0;
        } else if has_work && moves {
            self.compete(index, now);
        }
    }

    /// Gives the turn to the next lane that can use it, and returns whether there is one.
    #[inline(never)]
    pub(super) fn pass_turn(&mut self, now: Nanos) -> bool {
        loop {
            self.end_turn(Arrival::Interrupted, now);
            let Some((mut ticket, mut has_budget)) = self.groups.pick(&mut self.ended, now) else {
                return false;
            };
            let (index, lane) = (ticket.node, self.lanes.open(ticket.node));
            has_budget &= lane.node.begin_turn(&mut ticket.account);
            lane.budget = ticket.account.granted;
            self.groups.turn = Some(ticket);
            if lane.held_since.is_some() || !has_budget {
                continue;
            }
            match lane.check_limit(now) {
                Some(until) => self.hold_lane(index, until, false, now),
                None => return true,
            }
        }
    }

    /// Takes a lane out of the competition until its limit lets it go.
    #[cold]
    pub(super) fn hold_lane(&mut self, index: usize, until: Nanos, has_runner: bool, now: Nanos) {
        let lane = self.lanes.open(index);
        // A lane that is held already looks at its limit again when that time is up.
        if lane.held_since.is_none() {
            lane.held_since = Some(now);
            // The task that has just run is still counted in its lane.
            self.backlog -= lane.tasks.len() - usize::from(has_runner);
            self.held.push(Reverse((until, index)));
        }
        if self.groups.turn.as_ref().is_some_and(|it| it.node == index) {
            self.end_turn(Arrival::Interrupted, now);
        }
    }

    pub(super) fn release_lanes(&mut self, now: Nanos) {
        while self.next_release().is_some_and(|release| release <= now) {
            if let Some(Reverse((_, index))) = self.held.pop() {
                self.release_lane(index, now);
            }
        }
    }

    /// Lets a lane that is off the `held` list go, or puts it back there.
    pub(super) fn release_lane(&mut self, index: usize, now: Nanos) {
        let lane = self.lanes.open(index);
        let since = lane.held_since.replace(now).unwrap_or(now);
        if lane.tasks.len() + lane.held_jobs.len() > 0 {
            lane.held_time += now.saturating_sub(since);
        }
        if let Some(until) = lane.check_limit(now) {
            return self.held.push(Reverse((until, index)));
        }
        (lane.held_since, lane.slack) = (None, HELD_SLACK);
        self.backlog += lane.tasks.len();
        let jobs = std::mem::take(&mut lane.held_jobs);
        if lane.tasks.len() > 0 {
            self.compete(index, now);
        }
        for job in jobs {
            self.admit(job, Entry::Moved, now);
        }
    }
}
