//! What other workers, the balance loop and snapshots see of a scheduler.

use super::{Group, Lane, Scheduler, Task};
use crate::balance::LaneLoad;
use crate::{Nanos, Psc};

/// The state of one group on one worker.
#[derive(Debug)]
#[non_exhaustive]
pub struct LaneReport<'a, G> {
    /// The lane's index.
    pub lane: usize,
    /// Its group.
    pub group: &'a G,
    /// The number of runnable tasks, apart from reserved jobs.
    pub tasks: usize,
    /// The sum of their weights.
    pub task_weight: f64,
    /// The group's last budget, in nanoseconds.
    pub budget: f32,
    /// Poll time so far, apart from reserved jobs.
    pub shared_time: Nanos,
    /// Whether the group's limit holds it back now.
    pub held: bool,
    /// How long the limit has held work back so far.
    pub held_time: Nanos,
}

impl<G: Group> LaneReport<'_, G> {
    /// What the balance loop needs to know of the lane, less its tasks one by one.
    pub fn load(&self, worker: usize) -> LaneLoad {
        LaneLoad {
            worker,
            lane: self.lane,
            parent: self.group.branch().map(|branch| branch.index()),
            weight: self.group.weight(),
            limit: self.group.limit(),
            time: self.shared_time,
            runnable: if self.held { 0 } else { self.tasks },
            task_weight: if self.held { 0.0 } else { self.task_weight },
            tasks: Vec::new(),
        }
    }
}

/// How full a lane is, and has been.
#[derive(Clone, Copy, Debug)]
pub struct Occupancy {
    /// Its runnable tasks, the running one included.
    pub tasks: usize,
    /// How long it has had none, in all.
    pub idle: Nanos,
}

impl Occupancy {
    /// That of a lane which has never had a task.
    pub fn none(now: Nanos) -> Self {
        Self {
            tasks: 0,
            idle: now,
        }
    }
}

impl<T: Task, Q: Psc<T>, G: Group> Scheduler<T, Q, G> {
    /// It includes the tasks that the running poll has woken or spawned.
    pub fn occupancy(&self, index: usize, now: Nanos) -> Occupancy {
        let Some(Some(lane)) = self.lanes.0.get(index) else {
            return Occupancy::none(now);
        };
        let arrivals = self.arrivals.iter().chain(&self.stretch.arrival);
        Occupancy {
            tasks: lane.tasks.len() + arrivals.filter(|(task, _)| task.lane() == index).count(),
            idle: lane.tasks.idle_time(now),
        }
    }

    /// The number of a lane's waiting tasks that `test` accepts. It meets them all.
    pub fn count_waiting(&mut self, index: usize, test: &dyn Fn(&T) -> bool, now: Nanos) -> usize {
        let mut count = 0;
        let mut note = |task: &T| {
            count += usize::from(test(task));
            false
        };
        if let Some(lane) = self.lanes.get(index) {
            (lane.tasks).extract(usize::MAX, &mut note, &mut Vec::new(), now);
        }
        count
    }

    /// Reports on the open lanes from the index `first` on.
    pub fn lanes_from(&self, first: usize, now: Nanos) -> impl Iterator<Item = LaneReport<'_, G>> {
        self.lanes
            .iter_from(first)
            .map(move |(index, lane)| Self::report(index, lane, now))
    }

    /// Reports on one lane, if it is open.
    pub fn lane(&self, index: usize, now: Nanos) -> Option<LaneReport<'_, G>> {
        Some(Self::report(index, self.lanes.0.get(index)?.as_ref()?, now))
    }

    /// The lanes that compete for the worker. The one whose turn it is comes last.
    pub fn competing_lanes(&mut self, now: Nanos) -> Vec<usize> {
        self.end_stretch();
        self.groups.competing_lanes(now)
    }

    /// What the balance loop needs to know of the groups that have children.
    pub fn branch_loads(&self, worker: usize) -> impl Iterator<Item = LaneLoad> {
        self.groups.branch_loads(worker)
    }

    pub(super) fn report(index: usize, lane: &Lane<T, Q, G>, now: Nanos) -> LaneReport<'_, G> {
        let held_since = lane
            .held_since
            .filter(|_| lane.tasks.len() + lane.held_jobs.len() > 0);
        LaneReport {
            lane: index,
            group: &lane.group,
            tasks: lane.tasks.len(),
            task_weight: lane.tasks.weight(),
            budget: lane.budget,
            shared_time: lane.node.shared_time,
            held: lane.held_since.is_some(),
            held_time: lane.held_time + held_since.map_or(0, |since| now.saturating_sub(since)),
        }
    }

    /// The fraction of the worker that is reserved for periodic tasks.
    pub fn reserved(&self) -> f64 {
        self.bookings.total()
    }

    /// The weight of the groups that compete now.
    pub fn competing_weight(&self) -> f64 {
        self.groups.weight()
    }
}
