//! What happens when a poll ends: its time is charged, and its task finds its next place.

use super::account::span;
use super::{Account, Entry, Group, Outcome, Running, Scheduler, Task};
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
        let running = self.running.take().expect("a poll is running");
        let lane = self.lanes.open(running.lane);
        let time = span(used);
        let wait_until = lane.meter(used, now);
        let account = task.account();
        if running.weight.is_some() {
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

        if !self.arrivals.is_empty() {
            let estate = (outcome == Outcome::Finished).then(|| (running.lane, &*task.account()));
            self.admit_arrivals(estate, now);
        }
        let left = if task.is_periodic() {
            self.complete_periodic(task, running, used, outcome, now)
        } else {
            self.complete_ordinary(task, running, outcome, now)
        };
        if running.weight.is_some() {
            self.charge_turn(time, now);
        }
        if let Some(until) = wait_until {
            self.hold_lane(running.lane, until, now);
        }
        left
    }

    #[inline(always)]
    fn complete_ordinary(
        &mut self,
        mut task: T,
        running: Running,
        outcome: Outcome,
        now: Nanos,
    ) -> Option<T> {
        let tasks = &mut self.lanes.open(running.lane).tasks;
        let arrival = match outcome {
            Outcome::Blocked | Outcome::Withdrawn | Outcome::Finished => {
                tasks.leave(task.account().weight, now);
                return Some(task);
            }
            Outcome::Interrupted if now < running.psc_slot_end => Arrival::Interrupted,
            Outcome::Interrupted | Outcome::Yielded => Arrival::Yielded,
        };
        tasks.requeue(task, arrival, now);
        self.backlog += 1;
        None
    }

    #[inline(never)]
    fn complete_periodic(
        &mut self,
        task: T,
        running: Running,
        used: Nanos,
        outcome: Outcome,
        now: Nanos,
    ) -> Option<T> {
        let release = |task: &T| task.job().map(|job| job.release);
        let before = release(&task);
        self.charge_reservation(&task, used, running.weight.is_none(), outcome, now);
        let runnable = matches!(outcome, Outcome::Yielded | Outcome::Interrupted);
        let same_job = release(&task) == before;
        if let Some(weight) = running.weight {
            if !runnable || same_job && self.due(&task, now).is_none() {
                return self.complete_ordinary(task, running, outcome, now);
            }
            self.lanes.open(running.lane).tasks.leave(weight, now);
        }
        if !runnable {
            return Some(task);
        }
        self.admit(
            task,
            if same_job { Entry::Moved } else { Entry::Woken },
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
            reservation.charge(used, reserved, self.idle_spells, now);
            if outcome == Outcome::Finished {
                reservation.unbook(&mut self.bookings);
            }
        });
    }

    /// Lets in the tasks that arrived during a poll. If that poll finished its task, the last
    /// child takes over the account, so that an endless chain of spawns counts as one process.
    #[inline]
    pub(super) fn admit_arrivals(&mut self, estate: Option<(usize, &Account)>, now: Nanos) {
        let mut arrivals = std::mem::take(&mut self.arrivals);
        if let Some((lane, account)) = estate {
            let is_heir =
                |(task, entry): &&mut (T, Entry)| *entry == Entry::Spawned && task.lane() == lane;
            if let Some((heir, entry)) = arrivals.iter_mut().rfind(is_heir) {
                *heir.account() = account.clone();
                *entry = Entry::Woken;
            }
        }
        for (task, entry) in arrivals.drain(..) {
            self.admit(task, entry, now);
        }
        self.arrivals = arrivals;
    }

    /// Goes on without the running poll, which [`charge_absent`](Self::charge_absent) counts
    /// when it ends.
    pub fn abandon(&mut self, now: Nanos) {
        let Some(running) = self.running.take() else {
            return;
        };
        self.admit_arrivals(None, now);
        if let Some(weight) = running.weight {
            self.lanes.open(running.lane).tasks.leave(weight, now);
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
        lane.defer_bill(used);
    }
}
