//! One worker's scheduler, which puts a PSC, a BCC and an intervention policy to work.
//!
//! This is the interface between the control crate and an executor. Applications do not need it.
//!
//! There are two levels of rounds. Groups compete by weight, always under the cascade. Within
//! its *lane*, a group's tasks compete under the policies that the user chose. Periodic jobs run
//! ahead of both on their reservations, and a limit takes a whole lane out of the competition.

mod account;
mod completion;
mod debtors;
mod host;
mod lane;
mod level;
mod limit;
mod removal;
mod reservation;
mod survey;
mod turns;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

pub use account::{Account, Accounted};
pub use host::{Group, Outcome, Task};

use lane::{Lane, Lanes, Ticket};
pub use level::Entry;
use level::Level;
pub use limit::Meter;
use reservation::Bookings;
pub use reservation::Reservation;
pub use survey::LaneReport;

use crate::policies::{Cascade, DeadlineFirst, EveryRound};
use crate::{Arrival, Bcc, Intervention, MICROSECOND, MILLISECOND, Nanos, Psc, Round};

/// Ordinary tasks get one poll this often, even if periodic jobs fill the worker.
const LONGEST_WAIT_BEHIND_JOBS: Nanos = 100 * MILLISECOND;

/// A round stretches to give each task at least this. Smaller budgets would put every task into
/// debt with every poll.
const LEAST_SHARE: Nanos = MICROSECOND;

/// The same for a group. Passing the turn among very many costs about a microsecond in cache misses.
const LEAST_TURN: Nanos = 10 * MICROSECOND;

/// More tasks than this that arrive in one poll enter at once, so that they are not stored twice.
const MOST_ARRIVALS: usize = 64;

#[derive(Clone, Copy, Default)]
struct Running {
    lane: usize,
    /// The weight under which its lane counts it, or zero if it runs on its reservation.
    weight: f32,
    /// How long it may run.
    budget: f64,
}

impl Running {
    #[inline(always)]
    fn is_reserved(self) -> bool {
        self.weight == 0.0
    }
}

/// Decides what one worker polls next.
pub struct Scheduler<T, Q, G> {
    worker: usize,
    target: Nanos,
    lanes: Lanes<T, Q, G>,
    groups: Level<Ticket, DeadlineFirst<Ticket>>,
    /// The lane whose turn it is.
    current: Option<Ticket>,
    running: Running,
    is_running: bool,
    /// Tasks that became runnable during the poll. They enter when its end is known.
    arrivals: VecDeque<(T, Entry)>,
    /// Ordinary tasks that wait for the worker, and not for a limit.
    backlog: usize,
    /// When to look again at each lane that its limit holds back.
    held: BinaryHeap<Reverse<(Nanos, usize)>>,
    jobs: Q,
    jobs_waiting: usize,
    honours_reservations: bool,
    bookings: Bookings,
    /// The latest due time of the jobs queued since none last waited, overdrawn ones apart.
    horizon: Nanos,
    idle_spells: u64,
    /// Since when jobs have run while ordinary tasks waited.
    passed_over_since: Option<Nanos>,
    ended: Option<Round>,
}

impl<T: Task, Q: Psc<T>, G: Group> Scheduler<T, Q, G> {
    /// A scheduler with rounds of `target`. `jobs` orders periodic jobs, and `cascade` regulates
    /// the groups.
    pub fn new(worker: usize, target: Nanos, jobs: Q, cascade: Cascade) -> Self {
        let queue = DeadlineFirst::default();
        Self {
            worker,
            target,
            lanes: Lanes(Vec::new()),
            groups: Level::new(
                worker,
                target,
                LEAST_TURN,
                queue,
                Box::new(cascade),
                Box::new(EveryRound),
            ),
            current: None,
            running: Running::default(),
            is_running: false,
            arrivals: VecDeque::new(),
            backlog: 0,
            held: BinaryHeap::new(),
            honours_reservations: jobs.honours_reservations(),
            jobs,
            jobs_waiting: 0,
            bookings: Bookings::default(),
            horizon: 0,
            idle_spells: 0,
            passed_over_since: None,
            ended: None,
        }
    }

    /// Makes room for a group's tasks, under the given policies.
    pub fn open_lane(
        &mut self,
        index: usize,
        group: G,
        psc: Q,
        bcc: Box<dyn Bcc>,
        intervention: Box<dyn Intervention>,
    ) {
        if self.lanes.0.len() <= index {
            self.lanes.0.resize_with(index + 1, || None);
        }
        let tasks = Level::new(
            self.worker,
            self.target,
            LEAST_SHARE,
            psc,
            bcc,
            intervention,
        );
        self.lanes.0[index] = Some(Box::new(Lane::new(index, tasks, group)));
    }

    /// The group of a lane, if that is open.
    #[inline(always)]
    pub fn group(&mut self, lane: usize) -> Option<&mut G> {
        self.lanes.get(lane).map(|lane| &mut lane.group)
    }

    /// Changes τr°.
    pub fn set_target(&mut self, target: Nanos) {
        self.target = target;
        self.groups.set_target(target);
        for lane in self.lanes.0.iter_mut().flatten() {
            lane.tasks.set_target(target);
        }
    }

    /// The number of ordinary tasks that wait for the worker.
    #[inline]
    pub fn backlog(&self) -> usize {
        self.backlog + self.arrivals.len()
    }

    /// The number of tasks that wait for the worker, periodic jobs included.
    #[inline]
    pub fn runnable(&self) -> usize {
        self.backlog() + self.jobs_waiting
    }

    /// Whether [`take_round`](Self::take_round) has one.
    #[inline(always)]
    pub fn has_round(&self) -> bool {
        self.ended.is_some()
    }

    /// The last round that ended, once: of the groups if several compete, or else of the tasks.
    pub fn take_round(&mut self) -> Option<Round> {
        self.ended.take()
    }

    /// When the running task, whose poll began at `start`, should give way.
    pub fn slot_end(&mut self, start: Nanos) -> Nanos {
        let Running { lane, budget, .. } = self.running;
        let mut end = self.next_release().unwrap_or(Nanos::MAX);
        if !self.running.is_reserved() {
            let psc = self
                .lanes
                .get(lane)
                .and_then(|lane| lane.tasks.queue.slot_end());
            end = end.min(psc.unwrap_or(Nanos::MAX));
            if let Some(ticket) = self.current.as_ref().filter(|_| self.groups.len() > 1) {
                end = end.min(start.saturating_add(ticket.account.left as Nanos));
            }
        }
        end.min(start.saturating_add(budget as Nanos))
    }

    /// Adds a runnable task, whose lane must be open.
    #[inline(always)]
    pub fn push(&mut self, task: T, entry: Entry, now: Nanos) {
        if self.is_running {
            if self.arrivals.len() == MOST_ARRIVALS {
                self.admit_arrivals(now);
            }
            self.arrivals.push_back((task, entry));
        } else {
            self.admit(task, entry, now);
        }
    }

    #[inline(never)]
    fn admit(&mut self, task: T, entry: Entry, now: Nanos) {
        self.admit_inline(task, entry, now);
    }

    #[inline(always)]
    fn admit_inline(&mut self, task: T, entry: Entry, now: Nanos) {
        let mut weight = task.weight();
        let task = if task.is_periodic() {
            if !self.honours_reservations {
                weight *= task
                    .reservation(|reservation| reservation.weight())
                    .unwrap_or(1.0);
            }
            let Some(task) = self.try_reserve(task, entry, now) else {
                return;
            };
            task
        } else {
            task
        };
        let index = task.lane();
        let lane = self.lanes.open(index);
        lane.tasks.admit(task, weight, entry, now);
        if lane.held_since.is_none() {
            self.backlog += 1;
            if lane.ticket.is_some() {
                self.compete(index, now);
            }
        }
    }

    /// Queues a periodic task's job on its reservation, or gives the task back.
    #[inline(never)]
    fn try_reserve(&mut self, mut task: T, entry: Entry, now: Nanos) -> Option<T> {
        let Some(due) = self.due(&task, now) else {
            return Some(task);
        };
        let account = task.account();
        (account.woken, account.since) = (entry != Entry::Moved, now);
        self.jobs.push(task, Arrival::Reserved { due }, now);
        self.jobs_waiting += 1;
        None
    }

    /// When a periodic task's job is due, or `None` if it must compete as an ordinary task.
    fn due(&mut self, task: &T, now: Nanos) -> Option<Nanos> {
        if !self.honours_reservations {
            return None;
        }
        let (due, is_overdrawn) = task.reservation(|reservation| {
            reservation.due(&mut self.bookings, self.idle_spells, now)
        })?;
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

    /// Chooses the task to poll. [`complete`](Self::complete) or [`abandon`](Self::abandon) must
    /// follow before the next call.
    #[inline(always)]
    pub fn pick(&mut self, now: Nanos) -> Option<T> {
        if self.jobs_waiting == 0
            && self.held.is_empty()
            && let Some(task) = self.pick_in_turn(now)
        {
            return Some(task);
        }
        self.pick_among_all(now)
    }

    /// Takes the next task of the lane whose turn it is.
    #[inline(always)]
    fn pick_in_turn(&mut self, now: Nanos) -> Option<T> {
        let index = self.current.as_ref()?.lane;
        let lane = self.lanes.open(index);
        let mut task = lane.tasks.pick(now)?;
        if lane.tasks.ended.is_some() {
            let is_alone = self.groups.len() == 1;
            self.ended = lane.tasks.ended.take().filter(|_| is_alone).or(self.ended);
        }
        self.backlog -= 1;
        let account = task.account();
        lane.note_pick(account, now);
        self.running = Running {
            lane: index,
            weight: account.weight,
            budget: account.left,
        };
        self.is_running = true;
        Some(task)
    }

    #[inline(never)]
    fn pick_among_all(&mut self, now: Nanos) -> Option<T> {
        self.release_lanes(now);
        if let Some(job) = self.pick_job(now) {
            return Some(job);
        }
        self.passed_over_since = None;
        loop {
            if let Some(task) = self.pick_in_turn(now) {
                if self.jobs_waiting > 0 {
                    self.running.budget = 0.0;
                }
                return Some(task);
            }
            // A lone lane keeps its turn through idle spells, which saves a queue trip each.
            let is_alone = self.current.is_some() && self.groups.len() == 1;
            if is_alone || !self.pass_turn(now) {
                break;
            }
        }
        let job = self.pick_job(now);
        self.idle_spells += u64::from(job.is_none());
        job
    }

    fn pick_job(&mut self, now: Nanos) -> Option<T> {
        if self.jobs_waiting == 0 {
            return None;
        }
        if self.backlog == 0 {
            self.passed_over_since = None;
        } else if now.saturating_sub(*self.passed_over_since.get_or_insert(now))
            >= LONGEST_WAIT_BEHIND_JOBS
        {
            return None;
        }
        while let Some(mut task) = self.jobs.pop(now) {
            self.jobs_waiting -= 1;
            let index = task.lane();
            let lane = self.lanes.open(index);
            lane.is_limited = lane.group.limit().is_some();
            if lane.held_since.is_none()
                && let Some(until) = lane.meter(0, now)
            {
                self.hold_lane(index, until, now);
            }
            let lane = self.lanes.open(index);
            if lane.held_since.is_some() {
                lane.held_jobs.push(task);
                continue;
            }
            let mut length = task
                .reservation(|reservation| reservation.slot())
                .unwrap_or(0);
            if lane.is_limited {
                length = length.min(self.target);
            }
            lane.note_pick(task.account(), now);
            self.running = Running {
                lane: index,
                weight: 0.0,
                budget: length as f64,
            };
            self.is_running = true;
            return Some(task);
        }
        None
    }
}
