//! How a task that has become runnable finds its place.

use super::{Entry, Group, Scheduler, Task};
use crate::tuning::{FEW, FLOOD};
use crate::{Arrival, Nanos, Psc};

impl<T: Task, Q: Psc<T>, G: Group> Scheduler<T, Q, G> {
    /// Adds a runnable task, whose lane must be open.
    #[inline]
    pub fn push(&mut self, task: T, entry: Entry, now: Nanos) {
        self.end_stretch();
        self.spawned = self
            .spawned
            .saturating_add(u32::from(entry == Entry::Spawned));
        if self.is_running {
            if self.arrivals.len() == FEW {
                self.admit_arrivals(now);
            }
            self.arrivals.push_back((task, entry));
        } else {
            self.admit(task, entry, now);
            // Otherwise a group that wakes between two slices would wait for the second.
            if self.groups.has_woken() {
                self.end_turn(Arrival::Interrupted, now);
            }
        }
    }

    /// Says between polls that so many new tasks are about to be added. If they are a flood, the
    /// first are then part of it too, and all start in order.
    pub fn expect_spawns(&mut self, count: usize) {
        if self.spawned as usize + count > FLOOD as usize {
            self.spawned = FLOOD;
        }
    }

    /// Adds a task that gets its next poll at once, whatever it owes.
    pub fn push_ahead(&mut self, task: T) {
        self.end_stretch();
        self.express.push_back(task);
    }

    /// Has the tasks that have arrived during the running poll go next, since it may be blocked
    /// until they have run.
    pub fn hurry_arrivals(&mut self) {
        self.end_stretch();
        // A flood keeps its order.
        let count = if self.spawned > FLOOD {
            0
        } else {
            self.arrivals.len()
        };
        for _ in 0..count {
            match self.arrivals.pop_front() {
                Some((task, _)) if !task.is_periodic() => self.express.push_back(task),
                other => self.arrivals.extend(other),
            }
        }
    }

    /// Lets in the tasks that have arrived during a poll, without waiting for its end.
    #[inline(never)]
    pub(super) fn admit_arrivals(&mut self, now: Nanos) {
        self.end_stretch();
        while let Some((task, entry)) = self.arrivals.pop_front() {
            self.admit_inline(task, entry, now);
        }
    }

    #[inline(never)]
    pub(super) fn admit(&mut self, task: T, entry: Entry, now: Nanos) {
        self.admit_inline(task, entry, now);
    }

    #[inline(always)]
    pub(super) fn admit_inline(&mut self, mut task: T, entry: Entry, now: Nanos) {
        let mut weight = task.weight();
        let is_periodic = task.is_periodic();
        if is_periodic {
            if !self.honours_reservations {
                weight *= task.reservation(|it| it.weight()).unwrap_or(1.0);
            } else if let Some(due) = self.due(&task, now) {
                return self.reserve(task, entry, due, now);
            }
        }
        let index = task.lane();
        let lane = self.lanes.open(index);
        if lane.held_since.is_some() && !is_periodic {
            let is_woken = entry == Entry::Woken;
            if task.is_ending() || is_woken && lane.tasks.may_be_light(task.account()) {
                let account = task.account();
                (account.woken, account.since) = (is_woken, now);
                return self.express.push_back(task);
            }
        }
        lane.admit(task, weight, entry, self.spawned > FLOOD, now);
        if lane.held_since.is_none() {
            self.backlog += 1;
            if lane.node.ticket.is_some() {
                self.compete(index, now);
            }
        }
    }

    /// Queues a periodic task's job on its reservation.
    #[inline(never)]
    fn reserve(&mut self, mut task: T, entry: Entry, due: Nanos, now: Nanos) {
        let account = task.account();
        (account.woken, account.since) = (entry != Entry::Moved, now);
        self.jobs.push(task, Arrival::Reserved { due }, now);
        self.jobs_waiting += 1;
    }

    /// When a periodic task's job is due, or `None` if it must compete as an ordinary task.
    #[inline(never)]
    pub(super) fn due(&mut self, task: &T, now: Nanos) -> Option<Nanos> {
        if !self.honours_reservations {
            return None;
        }
        let (due, is_overdrawn) =
            task.reservation(|it| it.due(&mut self.bookings, self.idle_spells, now))?;
        if self.jobs_waiting == 0 {
            self.horizon = 0;
        }
        if !is_overdrawn {
            self.horizon = self.horizon.max(due);
        }
        // An overdrawn job keeps its postponed place among the others. It loses it only if that is
        // last and ordinary tasks wait, so one stall does not put it behind every long job.
        (due <= self.horizon || self.backlog == 0).then_some(due)
    }
}
