//! Feeds the balance loop with what the workers have, and carries out its plan.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use flyball_control::balance::{Balancer, LaneLoad, Move, TaskLoad};
use flyball_control::scheduler::{Group, Task};
use flyball_control::{Nanos, Process};

use super::Shared;
use crate::raw::Runnable;

/// A worker with at most this many runnable tasks lists them one by one. With more, no single
/// task is a point of the runtime's time off its share.
const MOST_TRACKED: usize = 32;

/// The most tasks in one move, which bounds how long a worker's lock is held.
const LARGEST_MOVE: usize = 1024;

/// The loop waits this many times as long as its last run took, which keeps it to about 1% of a
/// core with any number of groups and workers.
const REST_FACTOR: Nanos = 100;

/// A run that was descheduled must not stop the loop for long.
const LONGEST_REST: Nanos = 50_000_000;

#[derive(Default)]
pub(super) struct Balance {
    balancer: Balancer,
    next_run: Nanos,
    last_cost: Nanos,
}

impl Balance {
    pub(super) fn run(&mut self, shared: &Arc<Shared>) {
        let start = shared.clock.now();
        if shared.workers.len() < 2 || start < self.next_run {
            return;
        }
        let mut lanes = Vec::new();
        let reserved: Vec<_> = (0..shared.workers.len())
            .map(|worker| survey(shared, worker, &mut lanes, start))
            .collect();
        let plan = self.balancer.plan(&reserved, &lanes);
        for planned in plan.moves {
            carry_out(shared, planned, start);
        }
        for (index, worker) in shared.workers.iter().enumerate() {
            let mut core = worker.core.lock();
            for (&(_, lane), &boost) in plan.boosts.range((index, 0)..(index + 1, 0)) {
                core.scheduler.set_boost(lane, boost);
            }
        }
        let cost = shared.clock.now().saturating_sub(start);
        self.next_run = start + (REST_FACTOR * cost.min(self.last_cost)).min(LONGEST_REST);
        self.last_cost = cost;
    }
}

/// Lists a worker's lanes, and returns the fraction of it that is reserved.
fn survey(shared: &Shared, worker: usize, lanes: &mut Vec<LaneLoad>, now: Nanos) -> f64 {
    let first = lanes.len();
    let mut core = shared.workers[worker].core.lock();
    lanes.extend(core.scheduler.lanes().map(|lane| LaneLoad {
        worker,
        lane: lane.lane,
        weight: lane.group.weight(),
        limit: lane.group.limit(),
        time: lane.shared_time,
        runnable: if lane.held { 0 } else { lane.tasks },
        task_weight: if lane.held { 0.0 } else { lane.task_weight },
        tasks: Vec::new(),
    }));
    let lanes = &mut lanes[first..];
    let is_tracked = core.scheduler.backlog() < MOST_TRACKED;
    for lane in lanes
        .iter_mut()
        .filter(|lane| is_tracked && lane.runnable > 0)
    {
        let mut note = |task: &Runnable| {
            if !task.is_periodic() {
                lane.tasks.push(TaskLoad {
                    id: task.id(),
                    weight: task.weight(),
                    time: task.times().total(),
                });
            }
            false
        };
        core.scheduler
            .extract(lane.lane, usize::MAX, &mut note, &mut Vec::new(), now);
    }
    let (reserved, polling) = (core.scheduler.reserved(), core.polling);
    drop(core);

    if let Some(polling) = polling.filter(|_| is_tracked)
        && let Some(task) = shared
            .polled_task(polling)
            .filter(|task| task.info().periodic().is_none())
        && let Some(lane) = lanes
            .iter_mut()
            .find(|lane| lane.lane == task.info().lane as usize && lane.runnable > 0)
    {
        let (id, weight) = (polling.task.get(), f64::from(task.info().weight));
        lane.tasks.push(TaskLoad {
            id,
            weight,
            time: task.times().total(),
        });
    }
    reserved
}

pub(super) fn carry_out(shared: &Shared, planned: Move, now: Nanos) {
    let worker = &shared.workers[planned.from];
    let mut taken = Vec::new();
    let mut core = worker.core.lock();
    let mut select =
        |task: &Runnable| !task.is_periodic() && planned.task.is_none_or(|id| id == task.id());
    core.scheduler.extract(
        planned.lane,
        planned.count.min(LARGEST_MOVE),
        &mut select,
        &mut taken,
        now,
    );
    worker.backlog.store(core.scheduler.backlog(), Relaxed);
    if let Some(running) = core.polling.map(|polling| polling.task)
        && taken.is_empty()
        && planned.task == Some(running.get())
    {
        core.eviction = Some((running, planned.to));
    }
    drop(core);
    for task in taken {
        shared.send(planned.to, task);
    }
}
