//! What happens when a poll ends: its time is charged, and its task finds its next place.

use super::account::span;
use super::{Entry, Group, Outcome, Running, Scheduler, Task};
use crate::tuning::FLOOD;
use crate::{Arrival, Nanos, Pace, Psc};

impl<T: Task, Q: Psc<T>, G: Group> Scheduler<T, Q, G> {
    /// Counts a poll or slice that took `used`, and queues the task again if it is still runnable.
    ///
    /// Otherwise the task comes back, and its next [`push`](Self::push) may be on any worker.
    #[inline]
    pub fn complete(
        &mut self,
        mut task: T,
        used: Nanos,
        outcome: Outcome,
        now: Nanos,
    ) -> Option<T> {
        debug_assert!(self.is_running && self.running.lane == task.lane());
        self.end_stretch();
        self.is_running = false;
        if task.is_periodic() || !self.running.is_in_round() {
            return self.complete_specially(task, used, outcome, now);
        }
        let pace = task.account().pace;
        let arrival = self.charge(&mut task, used, outcome, now);
        self.put_back(task, arrival, pace, now)
    }

    /// Charges the running task, lets in those that arrived meanwhile, and returns how it would
    /// rejoin them.
    #[inline(always)]
    fn charge(
        &mut self,
        task: &mut T,
        used: Nanos,
        outcome: Outcome,
        now: Nanos,
    ) -> Option<Arrival> {
        let running = self.running;
        let lane = self.lanes.open(running.lane);
        let is_cut_short = matches!(outcome, Outcome::Interrupted | Outcome::Preempted);
        let has_slot_left =
            || running.budget > 0.0 && lane.tasks.queue.slot_end().is_none_or(|end| now < end);
        let arrival = if is_cut_short && has_slot_left() {
            Some(Arrival::Interrupted)
        } else {
            (is_cut_short || outcome == Outcome::Yielded).then_some(Arrival::Yielded)
        };

        let account = task.account();
        lane.note_slice(account, used, outcome, now);
        if running.is_in_round() {
            lane.node.shared_time += used;
            lane.tasks.charge(account, span(used));
            if !lane.tasks.splits_budgets && !is_cut_short {
                account.left = account.left.min(0.0);
            }
            lane.note_end(account, outcome);
        } else {
            account.note_end(outcome);
            if lane.held_since.is_some() {
                lane.slack -= used as i64;
            }
        }
        let wait_until = lane.meter(now);
        if running.is_in_round() {
            self.charge_turn(used, used);
        }
        if let Some(until) = wait_until {
            self.hold_lane(running.lane, until, running.is_in_round(), now);
        }

        while let Some((task, entry)) = self.arrivals.pop_front() {
            self.admit_inline(task, entry, now);
        }
        if self.spawned > FLOOD {
            // It goes behind all that it has spawned, if it yields or one of them wakes it.
            let account = task.account();
            account.has_flooded = outcome == Outcome::Blocked;
            if outcome == Outcome::Yielded {
                account.pace = Pace::Long;
            }
        }
        arrival
    }

    /// Queues a task that ran in its lane's round and had `pace` then, or gives it back if it has
    /// no arrival. Then ends the lane's turn if it should give way.
    #[inline(always)]
    fn put_back(
        &mut self,
        mut task: T,
        arrival: Option<Arrival>,
        pace: Pace,
        now: Nanos,
    ) -> Option<T> {
        let lane = self.lanes.open(self.running.lane);
        let mut left = None;
        match arrival {
            Some(arrival) if task.account().is_unfinished => {
                self.groups.drop_slivers();
                lane.tasks.requeue_preempted(task, pace, arrival, now)
            }
            Some(arrival) => lane.tasks.requeue(task, arrival, now),
            None => {
                lane.tasks.leave(self.running.weight, now);
                left = Some(task);
            }
        }
        self.backlog += usize::from(arrival.is_some() && lane.held_since.is_none());
        self.end_turn_if_due(now);
        left
    }

    /// Completes a periodic task, or one that ran outside the rounds.
    #[inline(never)]
    fn complete_specially(
        &mut self,
        mut task: T,
        used: Nanos,
        outcome: Outcome,
        now: Nanos,
    ) -> Option<T> {
        let (is_in_round, pace) = (self.running.is_in_round(), task.account().pace);
        let arrival = self.charge(&mut task, used, outcome, now);
        let release = |task: &T| task.job().map(|job| job.release);
        let before = release(&task);
        self.charge_reservation(&task, used, !is_in_round, outcome, now);
        let is_same_job = release(&task) == before;

        if is_in_round {
            let stays = arrival.filter(|_| is_same_job && self.due(&task, now).is_none());
            task = self.put_back(task, stays, pace, now)?;
        }
        if arrival.is_none() {
            return Some(task);
        }
        self.admit(
            task,
            if is_same_job {
                Entry::Moved
            } else {
                Entry::Woken
            },
            now,
        );
        None
    }

    fn charge_reservation(
        &mut self,
        task: &T,
        used: Nanos,
        reserved: bool,
        outcome: Outcome,
        now: Nanos,
    ) {
        task.reservation(|reservation| {
            reservation.charge(used, reserved, self.idle_spells);
            if self.jobs_waiting == 0 {
                reservation.bound_overdraft(now);
            }
            if outcome == Outcome::Finished {
                reservation.unbook(&mut self.bookings);
            }
        });
    }

    /// Keeps `time` of the running poll, which it spent off the CPU, from its group's limit.
    pub fn spare_limit(&mut self, time: Nanos) {
        let lane = self.lanes.open(self.running.lane);
        if lane.limit.is_some() {
            lane.unbilled -= time as i64;
        }
    }

    /// Says that the running task has changed to another open lane. The whole of its poll, or slice,
    /// will count against that lane's limit, and in no round.
    pub fn transfer_running(&mut self, task: &mut T, now: Nanos) {
        self.abandon(now);
        let lane = self.lanes.open(task.lane());
        lane.limit = lane.group.limit();
        task.account().change_peers();
        self.running = Running {
            lane: task.lane(),
            weight: 0.0,
            budget: 0.0,
        };
        self.is_running = true;
    }

    /// Goes on without the running poll, and without charging it.
    pub fn abandon(&mut self, now: Nanos) {
        self.admit_arrivals(now);
        if std::mem::take(&mut self.is_running) && self.running.is_in_round() {
            let lane = self.lanes.open(self.running.lane);
            lane.tasks.leave(self.running.weight, now);
            self.end_turn(Arrival::Interrupted, now);
        }
    }

    /// Counts time that a poll has used outside the scheduler. A task that is still runnable
    /// after its poll then needs a `push`.
    pub fn charge_absent(&mut self, task: &mut T, used: Nanos, outcome: Outcome, now: Nanos) {
        self.end_stretch();
        let reserved = self.honours_reservations && task.is_periodic();
        self.charge_reservation(task, used, reserved, outcome, now);
        let lane = self.lanes.open(task.lane());
        let account = task.account();
        if !reserved {
            account.debit(span(used));
            self.groups.charge_later(&mut lane.node, used);
        }
        lane.limit = lane.limit.or(lane.group.limit());
        lane.note_slice(account, used, outcome, now);
        match reserved {
            true => account.note_end(outcome),
            false => lane.note_end(account, outcome),
        }
        let wait_until = lane.meter(now);
        // A lane pays its arrears, and meets its limit, when it is next given the turn.
        if !self.is_running {
            if let Some(until) = wait_until {
                self.hold_lane(task.lane(), until, false, now);
            }
            self.end_turn(Arrival::Interrupted, now);
        }
    }
}
