//! Whose turn it is among the groups, and which of them their limits hold back.

use std::cmp::Reverse;

use super::{Entry, Group, Scheduler, Task, Ticket};
use crate::tuning::HELD_SLACK;
use crate::{Arrival, Nanos, Psc};

impl<T: Task, Q: Psc<T>, G: Group> Scheduler<T, Q, G> {
    /// When a limit may next let tasks go.
    #[inline]
    pub fn next_release(&self) -> Option<Nanos> {
        self.held.peek().map(|&Reverse((at, _))| at)
    }

    /// Scales a group's weight on this worker, until its lane next runs out of work.
    pub fn set_boost(&mut self, lane: usize, boost: f64) {
        if let Some(lane) = self.lanes.get(lane) {
            lane.boost = boost;
        }
    }

    /// Enters a lane that has got work into the groups' rounds.
    #[inline(never)]
    pub(super) fn compete(&mut self, index: usize, now: Nanos) {
        let lane = self.lanes.open(index);
        let Some(ticket) = lane.ticket.take() else {
            return;
        };
        let entry = if lane.has_competed {
            Entry::Woken
        } else {
            Entry::Spawned
        };
        lane.has_competed = true;
        self.groups.admit(ticket, lane.weight(), entry, now);
    }

    /// Charges the current lane for polls that took `used` together.
    #[inline]
    pub(super) fn charge_turn(&mut self, used: f64, last_poll: f64) {
        self.passed_over_since = None;
        if let Some(ticket) = &mut self.current {
            self.groups.charge(&mut ticket.account, used);
            ticket.account.last_poll = last_poll as f32;
        }
    }

    #[inline]
    pub(super) fn end_turn_if_due(&mut self, now: Nanos) {
        let is_spent = |ticket: &Ticket| ticket.account.left <= 0.0;
        if self.current.as_ref().is_some_and(is_spent) || self.groups.queue.has_woken() {
            self.end_turn(Arrival::Interrupted, now);
        }
    }

    #[inline(never)]
    pub(super) fn end_turn(&mut self, arrival: Arrival, now: Nanos) {
        let Some(mut ticket) = self.current.take() else {
            return;
        };
        let lane = self.lanes.open(ticket.lane);
        ticket.account.since = now;
        if lane.tasks.len() == 0 || lane.held_since.is_some() {
            self.groups.leave(ticket.account.weight, now);
            lane.ticket = Some(ticket);
            if lane.tasks.len() == 0 {
                lane.boost = 1.0;
            }
        } else {
            self.groups.reweigh(&mut ticket.account, lane.weight());
            self.groups.requeue(ticket, arrival, now);
        }
    }

    /// Gives the turn to the next lane that can use it, and returns whether there is one.
    #[inline(never)]
    pub(super) fn pass_turn(&mut self, now: Nanos) -> bool {
        loop {
            self.end_turn(Arrival::Interrupted, now);
            let Some(mut ticket) = self.groups.pick(now) else {
                return false;
            };
            let contended = self.groups.len() > 1;
            self.ended = self
                .groups
                .ended
                .take()
                .filter(|_| contended)
                .or(self.ended);

            let index = ticket.lane;
            let lane = self.lanes.open(index);
            let arrears = std::mem::take(&mut lane.arrears);
            ticket.account.debit(arrears);
            ticket.account.woken = false;
            lane.budget = ticket.account.granted;
            let in_arrears = arrears > 0.0 && ticket.account.left <= 0.0;
            self.current = Some(ticket);
            if lane.held_since.is_some() || in_arrears {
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
        if self.current.as_ref().is_some_and(|it| it.lane == index) {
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
