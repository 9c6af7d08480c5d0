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
        let arrival = self.end_poll(&mut task, used, outcome, now);
        let lane = self.lanes.open(self.running.lane);
        let wait_until = lane.charge(task.account(), used, outcome, false, now);
        let left = lane.put_back(task, arrival, self.running.weight, now);
        self.backlog += usize::from(arrival.is_some());
        self.charge_turn(span(used), now);
        if let Some(until) = wait_until {
            self.hold_lane(self.running.lane, until, now);
        }
        left
    }

    /// Lets in the tasks that arrived during a poll, and returns how its task would rejoin them.
    #[inline(always)]
    fn end_poll(
        &mut self,
        task: &mut T,
        used: Nanos,
        outcome: Outcome,
        now: Nanos,
    ) -> Option<Arrival> {
        let mut has_slot_left = || {
            self.lanes
                .open(self.running.lane)
                .tasks
                .queue
                .slot_end()
                .is_none_or(|end| now < end)
        };
        let arrival = match outcome {
            Outcome::Interrupted if has_slot_left() => Some(Arrival::Interrupted),
            Outcome::Interrupted | Outcome::Yielded => Some(Arrival::Yielded),
            Outcome::Blocked | Outcome::Withdrawn | Outcome::Finished => None,
        };
        if outcome == Outcome::Finished && !self.arrivals.is_empty() {
            self.bequeath(task.account(), used, now);
        }
        while let Some((task, entry)) = self.arrivals.pop_front() {
            self.admit_inline(task, entry, now);
        }
        arrival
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
        let arrival = self.end_poll(&mut task, used, outcome, now);
        let wait_until = self.lanes.open(self.running.lane).charge(
            task.account(),
            used,
            outcome,
            is_reserved,
            now,
        );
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
            let lane = self.lanes.open(self.running.lane);
            left = left.and_then(|task| {
                lane.put_back(task, arrival.filter(|_| stays), self.running.weight, now)
            });
            self.backlog += usize::from(stays);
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
    fn bequeath(&mut self, account: &Account, used: Nanos, now: Nanos) {
        let lane = self.running.lane;
        let is_heir =
            |(task, entry): &&mut (T, Entry)| *entry == Entry::Spawned && task.lane() == lane;
        if let Some((heir, entry)) = self.arrivals.iter_mut().rfind(is_heir) {
            *heir.account() = Account {
                since: now,
                ..account.clone()
            };
            heir.account().debit(span(used));
            *entry = Entry::Woken;
        }
    }

    /// Lets in the tasks that have arrived during a poll, without waiting for its end.
    #[inline(never)]
    pub(super) fn admit_arrivals(&mut self, now: Nanos) {
        while let Some((task, entry)) = self.arrivals.pop_front() {
            self.admit_inline(task, entry, now);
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
