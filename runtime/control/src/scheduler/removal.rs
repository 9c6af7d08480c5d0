//! Taking tasks and lanes out of a scheduler: for a thief, the balance loop or shutdown.

use std::cmp::Reverse;

use super::{Group, LaneReport, Scheduler, Task};
use crate::{Nanos, Psc};

impl<T: Task, Q: Psc<T>, G: Group> Scheduler<T, Q, G> {
    /// Closes the idle lanes for which `retire` returns `true`, and returns how many stay open.
    pub fn close_lanes(
        &mut self,
        mut retire: impl FnMut(LaneReport<'_, G>) -> bool,
        now: Nanos,
    ) -> usize {
        // A lane whose only task has arrived during the running poll would seem idle.
        self.admit_arrivals(now);
        let lanes = &mut self.lanes.0;
        for (index, lane) in lanes.iter_mut().enumerate() {
            lane.take_if(|lane| {
                lane.node.ticket.is_some()
                    && lane.held_since.is_none()
                    && retire(Self::report(index, lane, now))
            });
        }
        lanes.truncate(
            lanes
                .iter()
                .rposition(Option::is_some)
                .map_or(0, |last| last + 1),
        );
        (self.groups).prune(lanes.iter().flatten().map(|lane| &lane.node));
        lanes.iter().flatten().count()
    }

    /// Frees the memory that a burst has left. `shrink_psc` does that for a PSC.
    pub fn shrink(&mut self, shrink_psc: impl Fn(&mut Q)) {
        for lane in self.lanes.0.iter_mut().flatten() {
            lane.shrink();
            shrink_psc(&mut lane.tasks.queue);
        }
        self.lanes.0.shrink_to_fit();
        self.groups.shrink();
        self.express.shrink_to_fit();
        self.held.shrink_to_fit();
    }

    /// Takes up changed limits, and lets the tasks that are ending go ahead of any debt or limit.
    /// It meets every waiting task.
    pub fn review(&mut self, now: Nanos) {
        let (mut ending, is_ending) = (Vec::new(), &mut T::is_ending);
        for lane in self.competing_lanes(now) {
            self.extract(lane, usize::MAX, is_ending, &mut ending, now);
        }
        for Reverse((until, index)) in std::mem::take(&mut self.held) {
            let lane = self.lanes.open(index);
            lane.tasks.extract(usize::MAX, is_ending, &mut ending, now);
            let jobs: Vec<T>;
            (jobs, lane.held_jobs) = lane.held_jobs.drain(..).partition(T::is_ending);
            ending.extend(jobs);
            if lane.limit == lane.group.limit() {
                self.held.push(Reverse((until, index)));
            } else {
                self.release_lane(index, now);
            }
        }
        self.express.extend(ending);
    }

    /// Shows a lane's waiting tasks to `select`, and removes up to `limit` that it accepts.
    /// Their debts go with them. Tasks that a limit holds back stay.
    pub fn extract(
        &mut self,
        lane: usize,
        limit: usize,
        select: &mut dyn FnMut(&T) -> bool,
        taken: &mut Vec<T>,
        now: Nanos,
    ) {
        self.end_stretch();
        if let Some(lane) = self.lanes.get(lane).filter(|it| it.held_since.is_none()) {
            let before = taken.len();
            lane.tasks.extract(limit, select, taken, now);
            self.backlog -= taken.len() - before;
        }
    }

    /// Removes the waiting tasks that `select` accepts, those that a limit holds back included.
    pub fn withdraw(&mut self, select: &mut dyn FnMut(&T) -> bool, now: Nanos) -> Vec<T> {
        self.admit_arrivals(now);
        let mut taken: Vec<T>;
        let kept: Vec<T>;
        (taken, kept) = self.express.drain(..).partition(|task| select(task));
        self.express.extend(kept);
        for lane in self.competing_lanes(now) {
            self.extract(lane, usize::MAX, select, &mut taken, now);
        }
        for &Reverse((_, index)) in &self.held {
            let lane = self.lanes.open(index);
            lane.tasks.extract(usize::MAX, select, &mut taken, now);
        }
        taken
    }

    /// Removes every task and lane, for good.
    pub fn close(&mut self, now: Nanos) -> Vec<T> {
        self.abandon(now);
        let mut tasks: Vec<T> = std::iter::from_fn(|| self.jobs.pop(now)).collect();
        tasks.extend(self.express.drain(..));
        for mut lane in self.lanes.0.drain(..).flatten() {
            lane.tasks
                .extract(usize::MAX, &mut |_| true, &mut tasks, now);
            tasks.append(&mut lane.held_jobs);
        }
        (self.backlog, self.jobs_waiting) = (0, 0);
        tasks
    }

    /// Removes up to `limit` waiting tasks that can move to another worker.
    pub fn steal(&mut self, limit: usize, taken: &mut Vec<T>, now: Nanos) {
        self.admit_arrivals(now);
        let full = taken.len().saturating_add(limit);
        for lane in self.competing_lanes(now) {
            if taken.len() < full {
                let can_move = &mut |task: &T| !task.is_periodic();
                self.extract(lane, full - taken.len(), can_move, taken, now);
            }
        }
    }
}
