//! The rate of a worker that is set aside for a periodic task.
//!
//! A task pays for its polls by moving `paid_until` forward at the inverse of its rate. As long
//! as that stays within the current period, its job is due at its deadline. Beyond it, the job is
//! postponed by the overdraft. Earliest-due-first then protects every task that keeps to its
//! rate, while one that runs a little over is delayed only a little.

use crate::tuning::{
    BOOKABLE, ESTIMATE_FALL, ESTIMATE_RISE, HEADROOM, LEAST_RATE, MOST_OVER_DECLARED,
    OVERDRAWN_SLOT,
};
use crate::{Job, Nanos};

/// A periodic task's demand, and what it has drawn on it.
#[derive(Clone, Debug)]
pub struct Reservation {
    period: Nanos,
    declared: Option<Nanos>,
    estimate: Option<f64>,
    release: Nanos,
    deadline: Nanos,
    /// The release and deadline of the job that follows this poll.
    next_job: Option<(Nanos, Nanos)>,
    used: Nanos,
    paid_until: Nanos,
    rate: f64,
    booked: Option<Bookings>,
    reviewed: bool,
    /// The worker's count of idle spells when the task last ran.
    idle_spells: u64,
}

/// Fractions of one worker.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Bookings {
    declared: f64,
    measured: f64,
}

impl Bookings {
    pub(super) fn total(self) -> f64 {
        self.declared + self.measured
    }
}

impl Reservation {
    /// For a task with the given period, which must not be zero, and work in each job, whose
    /// first job has the given release and deadline.
    pub fn new(period: Nanos, declared: Option<Nanos>, release: Nanos, deadline: Nanos) -> Self {
        Self {
            period,
            declared,
            estimate: None,
            release,
            deadline,
            next_job: None,
            used: 0,
            paid_until: release,
            rate: LEAST_RATE,
            booked: None,
            reviewed: false,
            idle_spells: 0,
        }
    }

    /// Ends the current job with the poll that is running, and names the next.
    pub fn end_job(&mut self, next_release: Nanos, next_deadline: Nanos) {
        self.next_job = Some((next_release, next_deadline));
    }

    /// The current job.
    pub fn job(&self) -> Job {
        let work = self
            .declared
            .or(self.estimate.map(|work| work as Nanos))
            .unwrap_or(0);
        Job {
            release: self.release,
            deadline: self.deadline,
            remaining: work.saturating_sub(self.used),
        }
    }

    /// The fraction of a worker that the task needs, θ.
    pub fn demand(&self) -> f64 {
        let work = self.declared.map(|work| work as f64).or(self.estimate);
        work.map_or(LEAST_RATE, |work| {
            (work / self.period as f64).clamp(LEAST_RATE, 1.0)
        })
    }

    /// Where reservations are not honoured, a task weighs its demand in percent.
    pub(super) fn weight(&self) -> f64 {
        self.demand() * 100.0
    }

    /// Returns when the job is due, and whether it has overdrawn a whole period.
    pub(super) fn due(
        &mut self,
        worker: &mut Bookings,
        idle_spells: u64,
        now: Nanos,
    ) -> (Nanos, bool) {
        if !self.reviewed {
            // If the worker has idled since, the overdraft delayed nobody who is waiting now.
            if idle_spells != self.idle_spells {
                self.paid_until = self.release;
            }
            self.review(worker);
        }
        let period_end = self.release.saturating_add(self.period);
        if now > period_end {
            self.paid_until = self.paid_until.max(now);
        }
        let overdraft = self.paid_until.saturating_sub(period_end);
        let allowed = now.saturating_sub(period_end).saturating_add(self.period);
        (
            self.deadline.saturating_add(overdraft),
            overdraft >= allowed,
        )
    }

    /// Sets the rate for a new job from the declared work, the measured work and the room left.
    fn review(&mut self, worker: &mut Bookings) {
        self.reviewed = true;
        self.unbook(worker);
        let period = self.period as f64;
        let declared = self.declared.map_or(0.0, |work| work as f64 / period);
        worker.declared += declared;
        let headroom = (1.0 / worker.declared).clamp(1.0, HEADROOM);
        let room = (BOOKABLE - worker.declared * headroom - worker.measured).max(0.0);

        let overdraft = self.paid_until.saturating_sub(self.release);
        let wanted = self
            .estimate
            .map_or(0.0, |work| (work + overdraft as f64 * self.rate) / period);
        let most = if self.declared.is_some() {
            declared * MOST_OVER_DECLARED
        } else {
            1.0
        };
        let measured = (wanted.min(most) - declared * headroom).clamp(0.0, room);
        worker.measured += measured;
        self.booked = Some(Bookings { declared, measured });

        // A first job of unknown length borrows whatever is free.
        let unknown = self.declared.is_none() && self.estimate.is_none();
        self.rate = if unknown {
            room
        } else {
            declared * headroom + measured
        }
        .max(LEAST_RATE);
    }

    pub(super) fn unbook(&mut self, worker: &mut Bookings) {
        if let Some(booked) = self.booked.take() {
            worker.declared = (worker.declared - booked.declared).max(0.0);
            worker.measured = (worker.measured - booked.measured).max(0.0);
        }
    }

    /// How long the job can run before it is postponed.
    pub(super) fn slot(&self) -> Nanos {
        let period_end = self.release.saturating_add(self.period);
        let left = period_end.saturating_sub(self.paid_until) as f64 * self.rate;
        (left as Nanos).max(OVERDRAWN_SLOT)
    }

    /// Cuts the overdraft to the current period, the one that may be overdrawn, and one to sit
    /// out. That wrongs nobody at a moment when no other job is waiting.
    pub(super) fn bound_overdraft(&mut self, now: Nanos) {
        let furthest = now
            .max(self.release)
            .saturating_add(self.period.saturating_mul(3));
        self.paid_until = self.paid_until.min(furthest);
    }

    /// Counts a poll, against the reservation if it ran on it.
    pub(super) fn charge(&mut self, used: Nanos, reserved: bool, idle_spells: u64) {
        self.used = self.used.saturating_add(used);
        self.idle_spells = idle_spells;
        if reserved {
            self.paid_until = self
                .paid_until
                .saturating_add((used as f64 / self.rate) as Nanos);
        }
        let Some((release, deadline)) = self.next_job.take() else {
            return;
        };
        (self.release, self.deadline) = (release, deadline);
        let work = self.used as f64;
        let estimate = self.estimate.unwrap_or(work);
        let gain = if work > estimate {
            ESTIMATE_RISE
        } else {
            ESTIMATE_FALL
        };
        self.estimate = Some(estimate + gain * (work - estimate));
        self.used = 0;
        self.paid_until = self.paid_until.max(release);
        self.reviewed = false;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PERIOD: Nanos = 10_000_000;

    /// A task that declares so many microseconds, after jobs that took so many each.
    fn after(declared: Option<Nanos>, jobs: &[Nanos]) -> Reservation {
        let mut task = Reservation::new(PERIOD, declared.map(|work| work * 1000), 0, PERIOD);
        for work in jobs {
            task.end_job(task.release + PERIOD, task.deadline + PERIOD);
            task.charge(work * 1000, false, 0);
        }
        task
    }

    /// How many microseconds its next job may run before it is postponed.
    fn granted(mut task: Reservation, worker: &mut Bookings) -> Nanos {
        task.due(worker, 0, task.release);
        (task.slot() + 500) / 1000
    }

    fn granted_alone(task: Reservation) -> Nanos {
        granted(task, &mut Bookings::default())
    }

    #[test]
    fn declared_work_gets_a_tenth_more_where_there_is_room() {
        assert_eq!(granted_alone(after(Some(2000), &[])), 2200);
        assert_eq!(granted_alone(after(Some(9500), &[])), 10_000);
    }

    #[test]
    fn measurement_raises_a_rate_to_twice_what_was_declared() {
        assert_eq!(granted_alone(after(Some(2000), &[3000])), 3000);
        assert_eq!(granted_alone(after(Some(2000), &[7000])), 4000);
    }

    #[test]
    fn measured_work_leaves_slack_beside_declared_work() {
        let mut worker = Bookings::default();
        assert_eq!(granted(after(Some(5000), &[]), &mut worker), 5500);
        assert_eq!(granted(after(None, &[9000]), &mut worker), 4000);
    }

    #[test]
    fn the_estimate_follows_a_longer_job_quickly_and_a_shorter_one_slowly() {
        assert_eq!(granted_alone(after(None, &[1000, 4200])), 2600);
        assert_eq!(granted_alone(after(None, &[4200, 1000])), 4000);
    }

    #[test]
    fn a_task_for_which_there_is_no_room_runs_in_slots_and_is_due_in_finite_time() {
        let (mut worker, mut task) = (Bookings::default(), after(None, &[]));
        granted(after(Some(10_000), &[]), &mut worker);
        task.due(&mut worker, 0, 0);
        task.charge(50_000, true, 0);
        assert_eq!(task.due(&mut worker, 0, 0), (5 * PERIOD, true));
        assert_eq!(task.slot(), 50_000);
    }

    #[test]
    fn without_reservations_a_task_weighs_its_load_in_percent() {
        assert_eq!(after(Some(2500), &[]).weight(), 25.0);
    }
}
