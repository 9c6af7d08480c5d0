//! Whose turn it is among the groups, and which of them their limits hold back.

use std::cmp::Reverse;

use super::{Entry, Group, Scheduler, Task};
use crate::{Arrival, MILLISECOND, Nanos, Psc};

/// A lane that is held back looks at its limit at least this often, to notice a change.
const LIMIT_RECHECK: Nanos = 20 * MILLISECOND;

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

    /// Charges the current lane for a poll, and ends its turn if it should give way.
    #[inline(always)]
    pub(super) fn charge_turn(&mut self, used: f64, now: Nanos) {
        self.passed_over_since = None;
        let Some(ticket) = &mut self.current else {
            return;
        };
        self.groups.charge(&mut ticket.account, used);
        if ticket.account.left <= 0.0 || self.groups.queue.has_woken() {
            self.end_turn(now);
        }
    }

    #[inline(never)]
    pub(super) fn end_turn(&mut self, now: Nanos) {
        let Some(mut ticket) = self.current.take() else {
            return;
        };
        let lane = self.lanes.open(ticket.lane);
        if lane.tasks.len() == 0 || lane.held_since.is_some() {
            self.groups.leave(ticket.account.weight, now);
            ticket.account.since = now;
            lane.ticket = Some(ticket);
            if lane.tasks.len() == 0 {
                lane.boost = 1.0;
            }
        } else {
            self.groups.reweigh(&mut ticket.account, lane.weight());
            self.groups.requeue(ticket, Arrival::Interrupted, now);
        }
    }

    /// Gives the turn to the next lane that can use it, and returns whether there is one.
    #[inline(never)]
    pub(super) fn pass_turn(&mut self, now: Nanos) -> bool {
        loop {
            self.end_turn(now);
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
                Some(until) => self.hold_lane(index, until, now),
                None => return true,
            }
        }
    }

    /// Takes a lane out of the competition until its limit lets it go.
    #[cold]
    pub(super) fn hold_lane(&mut self, index: usize, until: Nanos, now: Nanos) {
        let lane = self.lanes.open(index);
        lane.held_since = Some(now);
        self.backlog -= lane.tasks.len();
        self.held.push(Reverse((
            until.min(now.saturating_add(LIMIT_RECHECK)),
            index,
        )));
        if self
            .current
            .as_ref()
            .is_some_and(|ticket| ticket.lane == index)
        {
            self.end_turn(now);
        }
    }

    pub(super) fn release_lanes(&mut self, now: Nanos) {
        while self.next_release().is_some_and(|release| release <= now) {
            let Some(Reverse((_, index))) = self.held.pop() else {
                return;
            };
            let lane = self.lanes.open(index);
            let has_work = lane.tasks.len() + lane.held_jobs.len() > 0;
            if let Some(since) = lane.held_since.take().filter(|_| has_work) {
                lane.held_time += now.saturating_sub(since);
            }
            self.backlog += lane.tasks.len();
            if let Some(until) = lane.check_limit(now) {
                self.hold_lane(index, until, now);
                continue;
            }
            let jobs = std::mem::take(&mut lane.held_jobs);
            if lane.tasks.len() > 0 {
                self.compete(index, now);
            }
            for job in jobs {
                self.admit(job, Entry::Moved, now);
            }
        }
    }
}
