//! The part of a worker that is behind its lock: the run queue, the list of its tasks, and the
//! poll under way.

use std::collections::VecDeque;
use std::sync::Arc;

use flyball_control::scheduler::{self, Accounted, Entry, Group, Outcome, Relay, Scheduler, Task};
use flyball_control::{Nanos, Round};

use super::counters::Counters;
use super::decisions::{Crew, Forecasts};
use super::detached::Absent;
use super::hand_over::Standbys;
use super::holder::Holder;
use super::policies::{Policies, Queue};
use super::slices::Unstopped;
use super::{Config, Preemption, Workers};
use crate::group::gate::Gate;
use crate::group::{GroupSettings, GroupState, GroupTotals};
use crate::raw::{DEFAULT_GROUP, Finished, Home, Id, Lent, Placement, Runnable, TaskRef, review};
use crate::sys::memory;
use crate::sys::table::Table;

/// A worker keeps this many queues of groups that have gone. Beyond that they are closed when it
/// tidies up, and each time their number doubles.
pub(super) const KEPT_QUEUES: usize = 16;

pub(super) type WorkerScheduler = Scheduler<Runnable, Queue, GroupQueue>;

pub(super) struct State {
    pub(super) index: usize,
    /// The front's queue, which every task enters.
    pub(super) scheduler: WorkerScheduler,
    /// The queue of long polls, once there has been one.
    pub(super) back: Option<Box<BackQueue>>,
    /// Tasks whose next poll may be long, and that wait for the crew to have room for that.
    pub(super) unsure: VecDeque<Runnable>,
    /// Governed tasks that wait for fewer polls to be under way.
    pub(super) deferred: VecDeque<Runnable>,
    /// The live tasks that were spawned here, wherever they run now.
    pub(super) registry: Table<TaskRef>,
    /// Tasks that ended here but are in another worker's registry. They are struck off in
    /// batches, to keep that worker's lock off this one's poll path.
    pub(super) departed: Vec<(Placement, Finished)>,
    /// The scheduler's pick is in one of these two: polled by the holder, or by another thread.
    pub(super) running: Option<Running>,
    pub(super) overseen: Option<(Runnable, Nanos)>,
    /// The worker that the pick should move to when its poll or slice ends.
    pub(super) eviction: Option<(Id, usize)>,
    pub(super) unstopped: Option<Unstopped>,
    pub(super) crew: Crew<Absent>,
    pub(super) forecasts: Forecasts,
    pub(super) holder: Option<Holder>,
    pub(super) standbys: Standbys,
    /// Whether there may be a duty for which no thread has been called.
    pub(super) is_staffing_due: bool,
    /// Why the running poll is overdue, if it is.
    pub(super) finding: Finding,
    /// When the last poll that has met a checkpoint began, and how long it may then run.
    pub(super) slot: (Nanos, Nanos),
    /// When the CPU quota may next let a long poll start here.
    pub(super) paused_until: Nanos,
    /// When a task last came from I/O, a timer or a thread that runs no worker.
    pub(super) last_event: Nanos,
    /// When the front next sees to absent polls and deferred tasks.
    pub(super) next_tending: Nanos,
    /// The requests for a review that have been met, and when the next one may be.
    pub(super) reviewed: u64,
    pub(super) next_review: Nanos,
    /// The number of the last edit of the rules that its waiting tasks have followed.
    pub(super) followed_edit: u64,
    pub(super) counters: Counters,
    #[cfg(tokio_unstable)]
    pub(super) tally: super::tally::Tally,
    #[cfg(feature = "trace")]
    pub(super) recording: Option<Box<super::recording::Recording>>,
    /// Set at shutdown. Nothing enters a closed worker.
    pub(super) closed: bool,
    pub(super) open_queues: usize,
    next_sweep: usize,
}

pub(super) struct BackQueue {
    pub(super) scheduler: WorkerScheduler,
    pub(super) eviction: Option<(Id, usize)>,
    /// The CPU time of its last poll, which stands for that of the next.
    pub(super) last_poll: Nanos,
}

/// What is known of a poll that should lose the worker.
#[derive(Clone, Copy, Default)]
pub(super) struct Finding {
    pub(super) cpu: Nanos,
    pub(super) is_computing: bool,
    pub(super) will_be_sliced: bool,
}

impl Finding {
    pub(super) const SLICED: Self = Self {
        cpu: 0,
        is_computing: true,
        will_be_sliced: true,
    };
}

/// The poll that the worker's holder is in.
pub(super) struct Running {
    pub(super) task: Lent,
    pub(super) since: Nanos,
    pub(super) blocking_since: Option<Nanos>,
    /// Whether it should lose the worker now, and whether it has been reported as a stall.
    pub(super) is_overdue: bool,
    pub(super) is_reported: bool,
    pub(super) is_expected_long: bool,
}

impl Running {
    #[inline(always)]
    pub(super) fn new(task: Lent, since: Nanos) -> Self {
        Self {
            task,
            since,
            blocking_since: None,
            is_overdue: false,
            is_reported: false,
            is_expected_long: false,
        }
    }

    pub(super) fn mark_overdue(&mut self, finding: Finding) -> Finding {
        self.is_overdue = true;
        finding
    }
}

/// Where a group's tasks on one worker go when they wake. Each worker has its own, so that the
/// reference count that every task holds is not shared between them.
pub(super) struct WakeTarget {
    pub(super) workers: Arc<Workers>,
    pub(super) worker: usize,
    /// A task keeps its group alive.
    _group: Arc<GroupState>,
}

/// What a worker keeps for a group, beside its lane in the scheduler.
pub(super) struct GroupQueue {
    home: Arc<Home>,
    group: Arc<GroupState>,
    pub(super) totals: GroupTotals,
    /// Made by the first call of `admit`.
    pub(super) gate: Option<Box<Gate>>,
    /// No limit holds a task back there, since a group that is given one goes to the front.
    is_back: bool,
}

/// `name` tells its rounds from those of every other.
pub(super) fn new_scheduler(name: usize, round: Nanos, policies: &Policies) -> WorkerScheduler {
    Scheduler::new(name, round, policies.psc(), policies.cascade.clone())
}

impl State {
    pub(super) fn new(index: usize, config: &Config) -> Self {
        let policies = &config.policies;
        let mut scheduler = new_scheduler(index, config.round, policies);
        if config.preemption != Preemption::Off {
            scheduler.allow_preemption();
        }
        // As in tokio, a current-thread runtime keeps to the order of wakes.
        let hands_off = config.multi_thread && policies.psc.is_none();
        #[cfg(tokio_unstable)]
        let hands_off = hands_off && !config.unstable.disable_lifo_slot;
        if hands_off {
            scheduler.allow_hand_offs();
        }
        Self {
            index,
            scheduler,
            back: None,
            unsure: VecDeque::new(),
            deferred: VecDeque::new(),
            registry: Table::default(),
            departed: Vec::new(),
            running: None,
            overseen: None,
            eviction: None,
            unstopped: None,
            crew: Crew::new(),
            forecasts: Forecasts::default(),
            holder: None,
            standbys: Standbys::default(),
            is_staffing_due: false,
            finding: Finding::default(),
            slot: (0, 0),
            paused_until: 0,
            last_event: 0,
            next_tending: Nanos::MAX,
            reviewed: review::requests(),
            next_review: 0,
            followed_edit: 0,
            counters: Counters::default(),
            #[cfg(tokio_unstable)]
            tally: super::tally::Tally::new(config.unstable.poll_time_histogram.as_ref()),
            #[cfg(feature = "trace")]
            recording: None,
            closed: false,
            open_queues: 0,
            next_sweep: KEPT_QUEUES,
        }
    }

    /// The scheduler's pick, and since when it has had the worker.
    pub(super) fn current(&self) -> Option<(&Runnable, Nanos)> {
        let running = self.running.as_ref().map(|it| (&*it.task, it.since));
        running.or(self.overseen.as_ref().map(|(task, since)| (task, *since)))
    }

    pub(super) fn holder(&self) -> &Holder {
        (self.holder.as_ref()).expect("a worker that polls has a holder")
    }

    /// How long the poll that began at `since` was let run by its checkpoints. That part of it does
    /// not make it long.
    pub(super) fn allowance(&self, since: Nanos) -> Nanos {
        if self.slot.0 == since { self.slot.1 } else { 0 }
    }

    #[cfg_attr(not(feature = "trace"), expect(unused_variables))]
    pub(super) fn note_round(&mut self, round: Option<Round>, now: Nanos) {
        if round.is_some() {
            self.counters.last_round = round;
            #[cfg(feature = "trace")]
            self.trace_round(now);
        }
    }

    /// Lists a new task, and makes this worker its home. Without `group`, its group must be the
    /// default one or have another task.
    #[inline(always)]
    pub(super) fn register(
        &mut self,
        workers: &Arc<Workers>,
        task: &mut Runnable,
        reference: TaskRef,
        group: Option<&Arc<GroupSettings>>,
    ) {
        let key = self.registry.insert_with(|_| reference);
        if key as usize == memory::SMALL {
            workers.tidying.expect_waste();
        }
        *task.placement() = Placement {
            registry: self.index as u16,
            key,
        };
        task.settle_on(self.index);
        self.house(workers, task, group);
    }

    /// Makes this worker a task's home.
    #[inline(always)]
    pub(super) fn house(
        &mut self,
        workers: &Arc<Workers>,
        task: &mut Runnable,
        group: Option<&Arc<GroupSettings>>,
    ) {
        let home = match self.scheduler.group(task.lane()) {
            // This queue never closes, so a task that never sleeps need not count a reference.
            Some(_) if task.info().group() == DEFAULT_GROUP && !task.has_home() => return,
            Some(queue) => Arc::clone(&queue.home),
            None => self.open_queue(workers, task.info().group(), group),
        };
        task.set_home(home);
    }

    #[inline(never)]
    fn house_for_sleep(&mut self, task: &mut Runnable) {
        task.set_home(Arc::clone(&self.queue_of(task).home));
    }

    #[inline]
    pub(super) fn queue_of(&mut self, task: &Runnable) -> &mut GroupQueue {
        (self.scheduler.group(task.lane())).expect("a task's queue is open")
    }

    #[cold]
    pub(super) fn open_queue(
        &mut self,
        workers: &Arc<Workers>,
        index: u32,
        group: Option<&Arc<GroupSettings>>,
    ) -> Arc<Home> {
        if self.open_queues >= self.next_sweep {
            self.close_queues(workers.clock.now());
            workers.tidying.expect_waste();
        }
        self.open_queues += 1;
        let group = workers.groups.state(index, group);
        let home = Home::new(WakeTarget {
            workers: Arc::clone(workers),
            worker: self.index,
            _group: Arc::clone(&group),
        });
        let queue = GroupQueue {
            home: Arc::clone(&home),
            group,
            totals: GroupTotals::default(),
            gate: None,
            is_back: false,
        };
        queue.open_in(
            &mut self.scheduler,
            index as usize,
            &workers.config.policies,
        );
        home
    }

    /// Closes the queues of groups that have no task here and no handle. A group keeps their
    /// counts, since it may have tasks elsewhere.
    pub(super) fn close_queues(&mut self, now: Nanos) {
        // A lane at the back shares its home with the one in front, and is cheap to open again.
        let retire = |lane: scheduler::LaneReport<'_, GroupQueue>| {
            (lane.group.group.closed_queues.lock()).add(&lane.group.totals);
            true
        };
        (self.back.iter_mut()).for_each(|back| _ = back.scheduler.close_lanes(retire, now));
        let retire = |lane: scheduler::LaneReport<'_, GroupQueue>| {
            let GroupQueue { home, group, .. } = lane.group;
            let is_gone = Arc::strong_count(home) == 1 && Arc::strong_count(&group.settings) == 1;
            if is_gone {
                group.closed_queues.lock().add(&GroupQueue::totals(&lane));
            }
            is_gone
        };
        self.open_queues = self.scheduler.close_lanes(retire, now);
        self.next_sweep = KEPT_QUEUES.max(2 * self.open_queues);
    }

    #[inline]
    pub(super) fn make_home(&mut self, workers: &Arc<Workers>, task: &mut Runnable) {
        if !task.is_settled_on(self.index) {
            self.rehouse(workers, task);
        }
    }

    /// Queues a task whose home may be another worker.
    #[inline]
    pub(super) fn adopt(
        &mut self,
        workers: &Arc<Workers>,
        mut task: Runnable,
        entry: Entry,
        now: Nanos,
    ) {
        self.make_home(workers, &mut task);
        self.push(task, entry, now);
    }

    /// The scheduler's `push`, kept out of its callers.
    #[inline(never)]
    pub(super) fn push(&mut self, task: Runnable, entry: Entry, now: Nanos) {
        self.scheduler.push(task, entry, now);
    }

    /// Counts the last `piece` of a poll, or a piece after which it is preempted, for reports.
    #[inline(always)]
    #[cfg_attr(not(feature = "trace"), expect(unused_variables))]
    pub(super) fn record_piece(
        &mut self,
        task: &mut Runnable,
        piece: Nanos,
        is_preempted: bool,
        now: Nanos,
    ) {
        #[cfg(feature = "trace")]
        if self.recording.is_some() {
            self.trace_poll(task, piece, is_preempted, now);
        }
        self.counters.busy = self.counters.busy.wrapping_add(piece);
    }

    /// Counts a whole poll for reports. The scheduler does its own accounting.
    #[inline]
    pub(super) fn record_poll(&mut self, task: &mut Runnable, used: Nanos) {
        self.record_own_poll(task, used);
        self.queue_of(task).note_poll(used);
    }

    /// As `record_poll`, but leaves the group out.
    #[inline]
    pub(super) fn record_own_poll(&mut self, task: &mut Runnable, used: Nanos) {
        let budget = task.account().budget();
        task.times().record(used, budget);
        #[cfg(tokio_unstable)]
        self.tally.note_poll(task, used);
    }

    /// Charges the running poll, and queues its task, lets it sleep or buries it.
    #[inline]
    pub(super) fn complete(&mut self, task: Runnable, used: Nanos, outcome: Outcome, now: Nanos) {
        #[cfg(tokio_unstable)]
        if matches!(outcome, Outcome::Yielded | Outcome::Interrupted) {
            self.tally.arrivals.note_wake(&task);
        }
        if task.is_misplaced() {
            self.follow_rules_again();
        }
        if let Some(task) = self.scheduler.complete(task, used, outcome, now) {
            self.settle(task, outcome, now);
        }
    }

    /// Whether nothing but the scheduler needs to hear of each pick and poll.
    #[inline]
    pub(super) fn is_plain(&self) -> bool {
        #[cfg(feature = "trace")]
        if self.recording.is_some() {
            return false;
        }
        self.unstopped.is_none() && self.eviction.is_none()
    }

    /// Ends a poll inside a stretch, and returns the next pick if the stretch goes on.
    #[inline(always)]
    pub(super) fn relay(
        &mut self,
        mut task: Runnable,
        used: Nanos,
        outcome: Outcome,
        now: Nanos,
    ) -> Option<Runnable> {
        self.counters.busy = self.counters.busy.wrapping_add(used);
        self.record_own_poll(&mut task, used);
        #[cfg(tokio_unstable)]
        if outcome == Outcome::Yielded {
            self.tally.arrivals.note_wake(&task);
        }
        let Relay { left, next } = self.scheduler.relay(task, used, outcome, now);
        if let Some(task) = left {
            self.settle(task, outcome, now);
        }
        next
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
                    #[cfg(tokio_unstable)]
                    self.tally.arrivals.note_wake(&woken);
                    self.push(woken, Entry::Woken, now);
                }
            }
            _ => self.push(task, Entry::Moved, now),
        }
    }

    #[inline(always)]
    fn bury(&mut self, mut task: Runnable) {
        self.counters.finished.add(&task);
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
        debug_assert_eq!(usize::from(placement.registry), self.index);
        if let Some(reference) = self.registry.remove(placement.key) {
            task.release_with(reference);
        }
    }
}

impl GroupQueue {
    pub(super) fn for_back(&self) -> Self {
        Self {
            home: Arc::clone(&self.home),
            group: Arc::clone(&self.group),
            totals: GroupTotals::default(),
            gate: None,
            is_back: true,
        }
    }

    pub(super) fn open_in(self, scheduler: &mut WorkerScheduler, lane: usize, policies: &Policies) {
        let (psc, bcc, intervention) = (policies.psc(), policies.bcc(), policies.intervention());
        scheduler.open_lane(lane, self, psc, bcc, intervention);
    }

    #[inline]
    pub(super) fn settings(&self) -> &Arc<GroupSettings> {
        &self.group.settings
    }

    pub(super) fn totals(lane: &scheduler::LaneReport<'_, Self>) -> GroupTotals {
        GroupTotals {
            held_time: lane.held_time,
            ..lane.group.totals.clone()
        }
    }
}

impl scheduler::Group for GroupQueue {
    fn weight(&self) -> f64 {
        self.group.lane_weight()
    }

    fn branch(&self) -> Option<&dyn scheduler::SharedGroup> {
        self.group.branch()
    }

    #[inline]
    fn limit(&self) -> Option<f64> {
        self.settings().tightest_limit().filter(|_| !self.is_back)
    }

    fn bill(&self, used: Nanos, now: Nanos) -> Option<Nanos> {
        (!self.is_back).then(|| self.group.bill(used, now))?
    }

    #[inline]
    fn note_delay(&mut self, delay: Nanos) {
        self.totals.delays.record(delay);
    }

    #[inline]
    fn note_poll(&mut self, used: Nanos) {
        self.totals.polls.add(used, 1, used);
    }
}
