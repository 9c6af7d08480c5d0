//! The part of a worker that is behind its lock: the run queue and the list of its tasks.

use std::sync::Arc;

use flyball_control::Nanos;
use flyball_control::scheduler::{Accounted, Entry, Outcome, Scheduler, Task};
use slab::Slab;

use super::Shared;
use super::config::{Config, Queue};
use super::groups::{GroupSettings, Lane, Site};
use super::stats::{LaneStats, Polling, WorkerStats};
use crate::raw::{DEFAULT_LANE, Finished, Id, Placement, Runnable, TaskRef};

/// Lanes of groups that have gone are first looked for when this many are open, and after that
/// each time the number doubles.
const FIRST_SWEEP: usize = 16;

pub(super) struct Core {
    index: usize,
    pub(super) scheduler: Scheduler<Runnable, Queue, Lane>,
    /// The live tasks that were spawned here, wherever they run now.
    pub(super) registry: Slab<TaskRef>,
    /// Tasks that ended here but are in another worker's registry. They are struck off in
    /// batches, to keep that worker's lock off this one's poll path.
    pub(super) departed: Vec<(Placement, Finished)>,
    pub(super) polling: Option<Polling>,
    /// The worker that the running task should move to when its poll ends.
    pub(super) eviction: Option<(Id, usize)>,
    pub(super) stats: WorkerStats,
    #[cfg(feature = "trace")]
    pub(super) recording: Option<Box<super::recording::Recording>>,
    /// Set at shutdown. Nothing enters a closed core.
    pub(super) closed: bool,
    open_lanes: usize,
    next_sweep: usize,
}

impl Core {
    pub(super) fn new(index: usize, config: &Config) -> Self {
        let policies = &config.policies;
        Self {
            index,
            scheduler: Scheduler::new(
                index,
                config.round,
                policies.psc(),
                policies.cascade.clone(),
            ),
            registry: Slab::new(),
            departed: Vec::new(),
            polling: None,
            eviction: None,
            stats: WorkerStats::default(),
            #[cfg(feature = "trace")]
            recording: None,
            closed: false,
            open_lanes: 0,
            next_sweep: FIRST_SWEEP,
        }
    }

    /// Lists a new task, and makes this worker its home. Without `group`, its lane must be the
    /// default one or have another task.
    #[inline(always)]
    pub(super) fn register(
        &mut self,
        shared: &Arc<Shared>,
        task: &mut Runnable,
        reference: TaskRef,
        group: Option<&Arc<GroupSettings>>,
    ) {
        let key = u32::try_from(self.registry.insert(reference))
            .expect("a worker has fewer than 2^32 tasks");
        *task.placement() = Placement {
            registry: self.index as u16,
            key,
            worker: 0,
        };
        self.house(shared, task, group);
    }

    /// Makes this worker a task's home.
    #[inline(always)]
    pub(super) fn house(
        &mut self,
        shared: &Arc<Shared>,
        task: &mut Runnable,
        group: Option<&Arc<GroupSettings>>,
    ) {
        task.placement().worker = self.index as u16;
        let site = match self.scheduler.group(task.lane()) {
            // This lane never closes, so a task that never sleeps need not count a reference.
            Some(_) if task.info().lane == DEFAULT_LANE && !task.has_home() => return,
            Some(lane) => Arc::clone(&lane.site),
            None => self.open_lane(shared, task.info().lane, group),
        };
        task.set_home(site);
    }

    #[inline(never)]
    fn rehouse(&mut self, shared: &Arc<Shared>, task: &mut Runnable) {
        self.house(shared, task, None);
    }

    #[inline(never)]
    fn house_for_sleep(&mut self, task: &mut Runnable) {
        let lane = self.scheduler.group(task.lane());
        task.set_home(Arc::clone(&lane.expect("a task's lane is open").site) as _);
    }

    #[cold]
    fn open_lane(
        &mut self,
        shared: &Arc<Shared>,
        lane: u32,
        group: Option<&Arc<GroupSettings>>,
    ) -> Arc<Site> {
        if self.open_lanes >= self.next_sweep {
            self.open_lanes -= self.scheduler.close_lanes(Lane::is_gone, Lane::retire);
            self.next_sweep = FIRST_SWEEP.max(2 * self.open_lanes);
        }
        self.open_lanes += 1;
        let settings = if lane == DEFAULT_LANE {
            Some(&shared.default_group)
        } else {
            group
        };
        let group = shared.groups.state(lane, settings);
        let site = Arc::new(Site {
            shared: Arc::clone(shared),
            worker: self.index,
            group,
        });
        let policies = &shared.config.policies;
        let payload = Lane {
            site: Arc::clone(&site),
            stats: LaneStats::default(),
        };
        self.scheduler.open_lane(
            lane as usize,
            payload,
            policies.psc(),
            policies.bcc(),
            policies.intervention(),
        );
        site
    }

    /// Queues a task whose home may be another worker.
    #[inline(always)]
    pub(super) fn adopt(
        &mut self,
        shared: &Arc<Shared>,
        mut task: Runnable,
        entry: Entry,
        now: Nanos,
    ) {
        if usize::from(task.placement().worker) != self.index {
            self.rehouse(shared, &mut task);
        }
        self.scheduler.push(task, entry, now);
    }

    /// Counts a poll for reports. The scheduler does its own accounting.
    #[inline(always)]
    #[cfg_attr(not(feature = "trace"), expect(unused_variables))]
    pub(super) fn record(&mut self, task: &mut Runnable, used: Nanos, now: Nanos) {
        #[cfg(feature = "trace")]
        if self.recording.is_some() {
            self.trace_poll(task, used, now);
        }
        let budget = task.account().budget();
        task.times().record(used, budget);
        self.stats.busy = self.stats.busy.wrapping_add(used);
    }

    /// Charges the running poll, and queues its task, lets it sleep or buries it.
    #[inline(always)]
    pub(super) fn complete(&mut self, task: Runnable, used: Nanos, outcome: Outcome, now: Nanos) {
        // Each arm is compiled for its constant, which takes a dozen branches off the poll path.
        match outcome {
            Outcome::Yielded => self.complete_as(task, used, Outcome::Yielded, now),
            Outcome::Blocked => self.complete_as(task, used, Outcome::Blocked, now),
            Outcome::Finished => self.complete_as(task, used, Outcome::Finished, now),
            Outcome::Interrupted | Outcome::Withdrawn => self.complete_as(task, used, outcome, now),
        }
    }

    #[inline(always)]
    fn complete_as(&mut self, task: Runnable, used: Nanos, outcome: Outcome, now: Nanos) {
        if let Some(task) = self.scheduler.complete(task, used, outcome, now) {
            self.settle(task, outcome, now);
        }
    }

    /// Disposes of a task that the scheduler has charged and no longer holds.
    #[inline(always)]
    pub(super) fn settle(&mut self, mut task: Runnable, outcome: Outcome, now: Nanos) {
        match outcome {
            Outcome::Finished => self.bury(task),
            Outcome::Blocked => {
                if !task.has_home() {
                    self.house_for_sleep(&mut task);
                }
                if let Some(woken) = task.sleep() {
                    self.scheduler.push(woken, Entry::Woken, now);
                }
            }
            Outcome::Yielded | Outcome::Interrupted | Outcome::Withdrawn => {
                self.scheduler.push(task, Entry::Moved, now)
            }
        }
    }

    #[inline(always)]
    fn bury(&mut self, mut task: Runnable) {
        self.stats.finished.add(&task);
        let placement = *task.placement();
        if usize::from(placement.registry) == self.index {
            self.strike_off(placement, task.finish());
        } else {
            self.departed.push((placement, task.finish()));
        }
    }

    /// Removes a task from this worker's registry, unless shutdown has emptied that.
    #[inline]
    pub(super) fn strike_off(&mut self, placement: Placement, task: Finished) {
        if let Some(reference) = self.registry.try_remove(placement.key as usize) {
            task.release_with(reference);
        }
    }
}
