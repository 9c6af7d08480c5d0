//! What happens when a poll ends: its time is charged, and its task finds its next place.

use super::account::span;
use super::{Account, Entry, Group, Outcome, Scheduler, Task};
use crate::{Arrival, Nanos, Psc};

impl<T: Task, Q: Psc<T>, G: Group> Scheduler<T, Q, G> {
    /// Counts a poll that took `used`, and queues the task again if it is still runnable.
    ///
    /// Otherwise the task comes back, and its next [`push`](Self::push) may be on any worker.
    #[inline(always)]
    pub fn complete(
        &mut self,
        mut task: T,
        used: Nanos,
        outcome: Outcome,
        now: Nanos,
    ) -> Option<T> {
        self.is_running = false;
        if task.is_periodic() {
            return self.complete_periodic(task, used, outcome, now);
        }
        let (arrival, wait_until) = self.charge(&mut task, used, outcome, now);
        let left = self.put_back(task, arrival, now);
        self.charge_turn(span(used), now);
        if let Some(until) = wait_until {
            self.hold_lane(self.running.lane, until, now);
        }
        left
    }

    /// Charges the running task and its limit, and lets in the tasks that arrived meanwhile.
    /// Returns how the task would return to its lane, and when a limit that it reached ends.
    #[inline(always)]
    fn charge(
        &mut self,
        task: &mut T,
        used: Nanos,
        outcome: Outcome,
        now: Nanos,
    ) -> (Option<Arrival>, Option<Nanos>) {
        let is_reserved = task.is_periodic() && self.running.is_reserved();
        let lane = self.lanes.open(self.running.lane);
        let (account, time) = (task.account(), span(used));
        lane.group.note_poll(used);
        if !is_reserved {
            lane.shared_time += used;
            lane.tasks.charge(account, time);
            if outcome == Outcome::Blocked {
                lane.pardon(account, time, now);
            }
            if !lane.tasks.splits_budgets && outcome != Outcome::Interrupted {
                account.left = account.left.min(0.0);
            }
        }
        account.last_poll = time as f32;
        account.since = now;
        let has_slot_left = || lane.tasks.queue.slot_end().is_none_or(|end| now < end);
        let arrival = match outcome {
            Outcome::Interrupted if has_slot_left() => Some(Arrival::Interrupted),
            Outcome::Interrupted | Outcome::Yielded => Some(Arrival::Yielded),
            Outcome::Blocked | Outcome::Withdrawn | Outcome::Finished => None,
        };
        let wait_until = lane.meter(used, now);

        if outcome == Outcome::Finished && !self.arrivals.is_empty() {
            self.bequeath(account);
        }
        while let Some((task, entry)) = self.arrivals.pop_front() {
            self.admit_inline(task, entry, now);
        }
        (arrival, wait_until)
    }

    /// Returns the running task to its lane, or to the caller if it has no arrival.
    #[inline(always)]
    fn put_back(&mut self, task: T, arrival: Option<Arrival>, now: Nanos) -> Option<T> {
        let tasks = &mut self.lanes.open(self.running.lane).tasks;
        let Some(arrival) = arrival else {
            tasks.leave(self.running.weight, now);
            return Some(task);
        };
        tasks.requeue(task, arrival, now);
        self.backlog += 1;
        None
    }

    #[inline(never)]
    fn complete_periodic(
        &mut self,
        mut task: T,
        used: Nanos,
        outcome: Outcome,
        now: Nanos,
    ) -> Option<T> {
        let is_reserved = self.running.is_reserved();
        let (arrival, wait_until) = self.charge(&mut task, used, outcome, now);
        let release = |task: &T| task.job().map(|job| job.release);
        let before = release(&task);
        self.charge_reservation(&task, used, is_reserved, outcome, now);
        let is_same_job = release(&task) == before;

        let mut left = Some(task);
        if !is_reserved {
            let stays = is_same_job
                && left
                    .as_ref()
                    .is_some_and(|task| arrival.is_some() && self.due(task, now).is_none());
            left = left.and_then(|task| self.put_back(task, arrival.filter(|_| stays), now));
        }
        if let Some(task) = left.take_if(|_| arrival.is_some()) {
            self.admit(
                task,
                if is_same_job {
                    Entry::Moved
                } else {
                    Entry::Woken
                },
                now,
            );
        }
        if !is_reserved {
            self.charge_turn(span(used), now);
        }
        if let Some(until) = wait_until {
            self.hold_lane(self.running.lane, until, now);
        }
        left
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

    /// Passes the account of a task that has finished to the last child of its last poll, so that
    /// an endless chain of spawns counts as one process.
    #[inline]
    fn bequeath(&mut self, account: &Account) {
        let lane = self.running.lane;
        let is_heir =
            |(task, entry): &&mut (T, Entry)| *entry == Entry::Spawned && task.lane() == lane;
        if let Some((heir, entry)) = self.arrivals.iter_mut().rfind(is_heir) {
            *heir.account() = account.clone();
            *entry = Entry::Woken;
        }
    }

    /// Lets in the tasks that have arrived during a poll, without waiting for its end.
    pub(super) fn admit_arrivals(&mut self, now: Nanos) {
        while let Some((task, entry)) = self.arrivals.pop_front() {
            self.admit(task, entry, now);
        }
    }

    /// Goes on without the running poll, which [`charge_absent`](Self::charge_absent) counts
    /// when it ends.
    pub fn abandon(&mut self, now: Nanos) {
        self.admit_arrivals(now);
        if std::mem::take(&mut self.is_running) && !self.running.is_reserved() {
            self.lanes
                .open(self.running.lane)
                .tasks
                .leave(self.running.weight, now);
            self.end_turn(now);
        }
    }

    /// Counts an abandoned poll. A task that is still runnable then needs a `push`.
    pub fn charge_absent(&mut self, task: &mut T, used: Nanos, outcome: Outcome, now: Nanos) {
        let reserved = self.honours_reservations && task.is_periodic();
        self.charge_reservation(task, used, reserved, outcome, now);
        let index = task.lane();
        let lane = self.lanes.open(index);
        let account = task.account();
        if !reserved {
            account.debit(span(used));
            lane.shared_time += used;
            lane.arrears += span(used);
        }
        account.last_poll = used as f32;
        account.since = now;
        lane.group.note_poll(used);
        lane.defer_bill(used);
        // A lane pays its arrears and its bill when it is next given the turn.
        if !self.is_running {
            self.end_turn(now);
        }
    }
}
