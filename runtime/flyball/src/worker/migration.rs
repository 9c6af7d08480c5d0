//! Tasks that change workers: an idle worker steals them, or the balance loop moves them.

use std::sync::atomic::Ordering::Relaxed;

use flyball_control::balance::{LaneLoad, Move, TaskLoad};
use flyball_control::scheduler::{Entry, Task};
use flyball_control::{Nanos, Process};

use super::inbox::Reason;
use super::state::{State, WorkerScheduler};
use super::{Lease, Worker, Workers};
use crate::raw::Runnable;

/// The most tasks that are stolen or moved at once, which bounds how long a lock is held.
const LARGEST_THEFT: usize = 256;
const LARGEST_MOVE: usize = 1024;

/// A worker with at most this many runnable tasks lists them one by one. With more, no single
/// task is a point of the runtime's time off its share.
const MOST_TRACKED: usize = 32;

/// One of a worker's two queues. Each kind is balanced by itself.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Side {
    Front,
    Back,
}

impl State {
    pub(super) fn scheduler_of(&mut self, side: Side) -> Option<&mut WorkerScheduler> {
        match side {
            Side::Front => Some(&mut self.scheduler),
            Side::Back => self.back.as_mut().map(|back| &mut back.scheduler),
        }
    }

    fn pick_of(&self, side: Side) -> Option<&Runnable> {
        match side {
            Side::Front => self.current().map(|(task, _)| task),
            Side::Back => self.crew.back().map(|absent| &absent.task),
        }
    }
}

impl Lease {
    /// Takes half the backlog of the first peer that has one. Returns whether there was any.
    /// Unless it is the last look before a park, it goes by hints.
    pub(super) fn steal(&self, is_last_look: bool) -> bool {
        let is_worth_a_look = |peer: &&Worker| match is_last_look {
            true => !peer.signal.is_parked(),
            false => peer.backlog.load(Relaxed) > 0 || peer.signal.is_raised(),
        };
        let mut thefts = self
            .peers()
            .filter(is_worth_a_look)
            .map(|peer| self.take_from(peer));
        let Some(stolen) = thefts.find(|stolen| !stolen.is_empty()) else {
            return false;
        };
        let Some(mut state) = self.lock() else {
            stolen
                .into_iter()
                .for_each(|task| self.workers.discard(task));
            return true;
        };
        #[cfg(tokio_unstable)]
        state.tally.note_theft(stolen.len());
        for task in stolen {
            state.adopt(&self.workers, task, Entry::Moved, self.now.get());
        }
        true
    }

    fn take_from(&self, victim: &Worker) -> Vec<Runnable> {
        let (now, mut stolen) = (self.synchronise(), Vec::new());
        let mut state = victim.lock();
        if !state.closed {
            self.workers.open_inbox(&mut state, now);
            // A worker between polls is about to take one task itself.
            let share = (state.scheduler.backlog() + usize::from(state.current().is_some())) / 2;
            if share > 0 {
                state
                    .scheduler
                    .steal(share.min(LARGEST_THEFT), &mut stolen, now);
            }
            victim.backlog.store(state.scheduler.backlog(), Relaxed);
        }
        stolen
    }

    /// Tells other workers of their tasks that ended here.
    pub(super) fn report_departed(&self) {
        if self.workers.all.len() == 1 {
            return;
        }
        let mut departed = std::mem::take(&mut self.worker.lock().departed);
        if departed.is_empty() {
            return;
        }
        departed.sort_unstable_by_key(|(placement, _)| placement.registry);
        let mut tasks = departed.drain(..).peekable();
        while let Some(registry) = tasks.peek().map(|(placement, _)| placement.registry) {
            let mut state = self.workers.all[usize::from(registry)].lock();
            while let Some((placement, task)) = tasks.next_if(|(it, _)| it.registry == registry) {
                state.strike_off(placement, task);
            }
        }
        drop(tasks);
        let mut state = self.worker.lock();
        if state.departed.is_empty() {
            state.departed = departed;
        }
    }
}

/// The balance loop runs on the watchdog, so these give up on a worker whose lock stays taken.
impl Workers {
    /// The fraction of each worker that is reserved, and the lanes of the groups that have work.
    pub(crate) fn loads(&self, side: Side, now: Nanos) -> Option<(Vec<f64>, Vec<LaneLoad>)> {
        let (mut groups, active) = (Vec::new(), &self.all[..self.active()]);
        for worker in active {
            let mut state = worker.state.lock_soon()?;
            groups.extend(
                (state.scheduler_of(side)).map_or(Vec::new(), |it| it.competing_lanes(now)),
            );
        }
        groups.sort_unstable();
        groups.dedup();

        let task_load = |task: &Runnable| {
            (!task.is_periodic()).then(|| TaskLoad {
                id: task.id(),
                weight: task.weight(),
                time: task.times().total() + self.detached.time_so_far(task, now),
            })
        };
        let (mut reserved, mut loads) = (vec![0.0; active.len()], Vec::new());
        for (index, worker) in active.iter().enumerate() {
            let mut state = worker.state.lock_soon()?;
            let mut pick = (state.pick_of(side)).map(|task| (task.lane(), task_load(task)));
            let Some(scheduler) = state.scheduler_of(side) else {
                continue;
            };
            reserved[index] = scheduler.reserved();
            loads.extend(scheduler.branch_loads(index));
            for &group in &groups {
                let Some(mut load) = scheduler.lane(group, now).map(|lane| lane.load(index)) else {
                    continue;
                };
                if load.runnable > 0 && scheduler.backlog() < MOST_TRACKED {
                    (load.tasks).extend(pick.take_if(|it| it.0 == group).and_then(|it| it.1));
                    let mut note = |task: &Runnable| {
                        load.tasks.extend(task_load(task));
                        false
                    };
                    scheduler.extract(group, usize::MAX, &mut note, &mut Vec::new(), now);
                }
                loads.push(load);
            }
        }
        Some((reserved, loads))
    }

    /// Scales the weights of groups on a worker.
    pub(crate) fn boost(
        &self,
        side: Side,
        worker: usize,
        boosts: impl Iterator<Item = (usize, f64)>,
    ) {
        let mut state = self.all[worker].state.lock_soon();
        if let Some(scheduler) = state.as_mut().and_then(|state| state.scheduler_of(side)) {
            boosts.for_each(|(lane, boost)| scheduler.set_boost(lane, boost));
        }
    }

    pub(crate) fn carry_out(&self, side: Side, planned: Move, now: Nanos) {
        let worker = &self.all[planned.from];
        let Some(mut state) = worker.state.lock_soon() else {
            return;
        };
        let (limit, mut taken) = (planned.count.min(LARGEST_MOVE), Vec::new());
        let mut select =
            |task: &Runnable| !task.is_periodic() && planned.task.is_none_or(|id| id == task.id());
        if let Some(scheduler) = state.scheduler_of(side) {
            scheduler.extract(planned.lane, limit, &mut select, &mut taken, now);
        }
        worker.backlog.store(state.scheduler.backlog(), Relaxed);
        state.publish_long_backlog(self);
        let pick = state.pick_of(side).map(|task| task.info().id);
        if let Some(id) = pick.filter(|id| planned.task == Some(id.get())) {
            match &mut state.back {
                Some(back) if side == Side::Back => back.eviction = Some((id, planned.to)),
                _ => state.eviction = Some((id, planned.to)),
            }
        }
        drop(state);
        for task in taken {
            self.send(planned.to, task, Reason::Moved);
        }
    }
}
