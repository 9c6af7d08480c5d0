//! One worker's scheduler, which puts a PSC, a BCC and an intervention policy to work.
//!
//! This is the interface between the control crate and an executor. Applications do not need it.
//!
//! There are two kinds of rounds. Groups compete by weight with their siblings, always under the
//! cascade. Within its *lane*, a group's tasks compete under the policies that the user chose.
//! Periodic jobs run ahead of both on their reservations, and a limit takes a whole lane out
//! of the competition.

mod account;
mod admission;
mod completion;
mod debtors;
mod host;
mod lane;
mod level;
mod limit;
mod removal;
mod reservation;
mod stretch;
mod survey;
mod tree;
mod turns;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

pub use account::{Account, Accounted};
pub use host::{Group, Outcome, SharedGroup, Task};

use lane::{Lane, Lanes};
pub use level::Entry;
use level::Level;
pub use limit::{Meter, bill};
use reservation::Bookings;
pub use reservation::Reservation;
pub use stretch::Relay;
use stretch::Stretch;
pub use survey::{LaneReport, Occupancy};
use tree::Tree;

use crate::policies::Cascade;
use crate::tuning::{
    LEAST_SHARE, LEAST_SLICE, LONG_POLL, LONG_WAKE, LONGEST_WAIT_BEHIND_JOBS, SLICE,
};
use crate::{Arrival, Bcc, Intervention, Nanos, Pace, Psc, Round};

#[derive(Clone, Copy, Default)]
struct Running {
    lane: usize,
    /// The weight under which its lane counts it, or zero if it runs outside the rounds.
    weight: f32,
    /// How long it may run.
    budget: f32,
}

impl Running {
    #[inline]
    fn in_round(lane: usize, account: &Account) -> Self {
        Self {
            lane,
            weight: account.weight,
            budget: account.left,
        }
    }

    #[inline]
    fn is_in_round(self) -> bool {
        self.weight > 0.0
    }
}

/// Decides what one worker polls next.
pub struct Scheduler<T, Q, G> {
    worker: usize,
    target: Nanos,
    lanes: Lanes<T, Q, G>,
    groups: Tree,
    running: Running,
    is_running: bool,
    stretch: Stretch<T>,
    most_hand_offs: u8,
    /// Tasks that became runnable during the poll. They enter when its end is known.
    arrivals: VecDeque<(T, Entry)>,
    /// The new tasks since the last pick.
    spawned: u32,
    /// Tasks that get one poll ahead of everything, outside the rounds.
    express: VecDeque<T>,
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
        Self {
            worker,
            target,
            lanes: Lanes(Vec::new()),
            groups: Tree::new(worker, target, cascade),
            running: Running::default(),
            is_running: false,
            stretch: Stretch::default(),
            most_hand_offs: 0,
            arrivals: VecDeque::new(),
            spawned: 0,
            express: VecDeque::new(),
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

    /// Says, before any lane is open, that the executor can stop a poll.
    pub fn allow_preemption(&mut self) {
        self.groups.allow_preemption();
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
        let mut tasks = Level::new(
            self.worker,
            self.target,
            LEAST_SHARE,
            psc,
            bcc,
            intervention,
        );
        tasks.is_preemptive = self.groups.is_preemptive();
        let mut lane = Box::new(Lane::new(index, tasks, group));
        self.groups.place(&mut lane.node, lane.group.branch());
        self.lanes.0[index] = Some(lane);
    }

    /// The group of a lane, if that is open.
    #[inline]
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
        self.backlog + self.arrivals.len() + usize::from(self.stretch.arrival.is_some())
    }

    /// The number of tasks that wait for the worker, periodic jobs included.
    #[inline]
    pub fn runnable(&self) -> usize {
        self.backlog() + self.jobs_waiting + self.express.len()
    }

    /// Whether [`take_round`](Self::take_round) has one.
    #[inline]
    pub fn has_round(&self) -> bool {
        self.ended.is_some()
    }

    /// The last round that ended, once: of the groups if several compete, or else of the tasks.
    pub fn take_round(&mut self) -> Option<Round> {
        self.ended.take()
    }

    /// When the running task, which was picked at `start`, should give way at a checkpoint.
    pub fn slot_end(&mut self, start: Nanos) -> Nanos {
        self.end_stretch();
        let Running { lane, budget, .. } = self.running;
        let mut end = self.next_release().unwrap_or(Nanos::MAX);
        if self.running.is_in_round() {
            let psc = self
                .lanes
                .get(lane)
                .and_then(|it| it.tasks.queue.slot_end());
            end = end.min(psc.unwrap_or(Nanos::MAX));
            if let Some(left) = self.groups.left_among_rivals() {
                end = end.min(start.saturating_add(left as Nanos));
            }
        }
        end.min(start.saturating_add(budget as Nanos))
    }

    /// When the running task, which was picked at `start`, should be preempted.
    pub fn slice_end(&mut self, task: &mut T, start: Nanos) -> Nanos {
        self.end_stretch();
        let has_rivals = self.runnable() > 0 || !self.held.is_empty();
        let lane = self.lanes.open(self.running.lane);
        if self.running.is_in_round()
            && self.jobs_waiting == 0
            && lane.tasks.runs_on(task.account())
        {
            // A slice is charged less than it lasts, and a sliver of the round would need another.
            self.running.budget = lane.tasks.rest_of_round() + SLICE as f32;
        }
        let account = task.account();
        if self.running.is_in_round() && lane.tasks.has_overdraft() && account.pace != Pace::Long {
            // One slice should tell whether it is long.
            let long = if account.pace == Pace::New {
                LONG_POLL
            } else {
                LONG_WAKE
            };
            self.running.budget = long - account.last_poll + SLICE as f32 / 2.0;
        }
        if self.running.is_in_round() && self.jobs_waiting == 0 && lane.tasks.len() == 1 {
            // Alone in its lane, it has only its group's budget to keep to.
            self.running.budget = f32::INFINITY;
        }
        if lane.limit.is_some() {
            self.running.budget = self.running.budget.min(self.target as f32);
        } else if !has_rivals && lane.group.limit().is_none() {
            return Nanos::MAX;
        }
        match self.slot_end(start) {
            end if end < start + LEAST_SLICE as Nanos => start + SLICE,
            end => end,
        }
    }

    /// Chooses the task to poll. [`complete`](Self::complete) or [`abandon`](Self::abandon) must
    /// follow before the next call.
    #[inline]
    pub fn pick(&mut self, now: Nanos) -> Option<T> {
        debug_assert!(!self.is_running && self.arrivals.is_empty());
        self.spawned = 0;
        if self.jobs_waiting == 0 && self.held.is_empty() && self.express.is_empty() {
            if let Some(task) = self.pick_in_turn(now) {
                return Some(task);
            }
        }
        self.pick_among_all(now)
    }

    /// Takes the next task of the lane whose turn it is.
    #[inline(always)]
    fn pick_in_turn(&mut self, now: Nanos) -> Option<T> {
        let index = self.groups.turn.as_ref()?.node;
        let lane = self.lanes.open(index);
        let mut task = lane.tasks.pick(now)?;
        if lane.tasks.ended.is_some() {
            let is_alone = self.groups.is_uncontested();
            self.ended = lane.tasks.ended.take().filter(|_| is_alone).or(self.ended);
        }
        self.backlog -= 1;
        let account = task.account();
        lane.note_pick(account, now);
        self.running = Running::in_round(index, account);
        self.is_running = true;
        Some(task)
    }

    #[inline(never)]
    fn pick_among_all(&mut self, now: Nanos) -> Option<T> {
        self.release_lanes(now);
        if let Some(task) = self.pick_job(now).or_else(|| self.pick_express(now)) {
            return Some(task);
        }
        self.passed_over_since = None;
        if self.jobs_waiting > 0 {
            // Such polls are too rare to wait for a turn's budget to be spent.
            self.end_turn(Arrival::Yielded, now);
        }
        loop {
            if let Some(task) = self.pick_in_turn(now) {
                if self.jobs_waiting > 0 {
                    self.running.budget = 0.0;
                }
                return Some(task);
            }
            // A lone lane keeps its turn through idle spells, which saves a queue trip each.
            let is_alone = self.groups.turn.is_some() && self.groups.is_uncontested();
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
        if self.backlog + self.express.len() == 0 {
            self.passed_over_since = None;
        } else if now.saturating_sub(*self.passed_over_since.get_or_insert(now))
            >= LONGEST_WAIT_BEHIND_JOBS
        {
            return None;
        }
        while let Some(task) = self.jobs.pop(now) {
            self.jobs_waiting -= 1;
            let index = task.lane();
            if let Some(until) = self.lanes.open(index).meter(now) {
                self.hold_lane(index, until, false, now);
            }
            let lane = self.lanes.open(index);
            if lane.held_since.is_some() {
                lane.held_jobs.push(task);
                continue;
            }
            let mut length = task.reservation(|it| it.slot()).unwrap_or(0);
            if lane.group.limit().is_some() {
                length = length.min(self.target);
            }
            return Some(self.run_outside_rounds(task, length, now));
        }
        None
    }

    fn pick_express(&mut self, now: Nanos) -> Option<T> {
        while let Some(task) = self.express.pop_front() {
            let lane = self.lanes.open(task.lane());
            if lane.slack > 0 || task.is_ending() {
                return Some(self.run_outside_rounds(task, SLICE, now));
            }
            self.admit(task, Entry::Moved, now);
        }
        None
    }

    fn run_outside_rounds(&mut self, mut task: T, length: Nanos, now: Nanos) -> T {
        let lane = self.lanes.open(task.lane());
        lane.limit = lane.limit.or(lane.group.limit());
        lane.note_pick(task.account(), now);
        self.running = Running {
            lane: task.lane(),
            weight: 0.0,
            budget: length as f32,
        };
        self.is_running = true;
        task
    }
}
