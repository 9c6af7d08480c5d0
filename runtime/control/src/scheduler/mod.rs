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
mod lane;
mod level;
mod limit;
mod reservation;
mod survey;
mod turns;

use std::cmp::Reverse;
use std::collections::BinaryHeap;

pub use account::Account;
use account::lesser;
use lane::{Lane, Lanes, Ticket};
use level::Level;
pub use level::{Accounted, Entry};
pub use limit::Meter;
use reservation::Bookings;
pub use reservation::Reservation;
pub use survey::LaneReport;

use crate::policies::{Cascade, DeadlineFirst, EveryRound};
use crate::{Arrival, Bcc, Intervention, MILLISECOND, Nanos, Psc, Round};

/// Ordinary tasks get one poll this often, even if periodic jobs fill the worker.
const LONGEST_WAIT_BEHIND_JOBS: Nanos = 100 * MILLISECOND;

/// A runnable task, as the scheduler sees it.
pub trait Task: Accounted {
    /// The index of the task's lane, which is the same on every worker.
    fn lane(&self) -> usize;

    /// Whether the task has a reservation.
    fn is_periodic(&self) -> bool;

    /// Calls `visit` with the task's reservation, if it has one.
    fn reservation<R>(&self, visit: impl FnOnce(&mut Reservation) -> R) -> Option<R>;
}

/// A group's settings, which may change at any time.
pub trait Group {
    /// The group's weight.
    fn weight(&self) -> f64;

    /// The group's limit, in cores.
    fn limit(&self) -> Option<f64>;

    /// Passes poll time to the group's [`Meter`] and returns its answer, or `None` with no limit.
    fn bill(&self, used: Nanos, now: Nanos) -> Option<Nanos>;
}

/// A task to poll.
#[derive(Debug)]
pub struct Slot<T> {
    /// The task.
    pub task: T,
    /// When it should give way.
    pub end: Nanos,
    /// How long it has waited, if this is its first poll since it woke.
    pub delay: Option<Nanos>,
}

/// How a poll ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The task is ready to run again.
    Yielded,
    /// It stopped at a checkpoint.
    Interrupted,
    /// It waits for a wake.
    Blocked,
    /// It is ready to run again, but the executor takes it away.
    Withdrawn,
    /// It is done.
    Finished,
}

#[derive(Clone, Copy)]
struct Running {
    lane: usize,
    /// The weight under which its lane counts it, or `None` if it runs on its reservation.
    weight: Option<f32>,
    /// The end of the slot that the PSC gave it.
    psc_slot_end: Nanos,
}

/// Decides what one worker polls next.
pub struct Scheduler<T, Q, G> {
    worker: usize,
    target: Nanos,
    lanes: Lanes<T, Q, G>,
    groups: Level<Ticket, DeadlineFirst<Ticket>>,
    /// The lane whose turn it is.
    current: Option<Ticket>,
    running: Option<Running>,
    /// Tasks that became runnable during the poll. They enter when its end is known.
    arrivals: Vec<(T, Entry)>,
    /// Ordinary tasks that wait for the worker, and not for a limit.
    backlog: usize,
    /// When to look again at each lane that its limit holds back.
    held: BinaryHeap<Reverse<(Nanos, usize)>>,
    jobs: Q,
    jobs_waiting: usize,
    honours_reservations: bool,
    bookings: Bookings,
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
                queue,
                Box::new(cascade),
                Box::new(EveryRound),
            ),
            current: None,
            running: None,
            arrivals: Vec::new(),
            backlog: 0,
            held: BinaryHeap::new(),
            honours_reservations: jobs.honours_reservations(),
            jobs,
            jobs_waiting: 0,
            bookings: Bookings::default(),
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
        let tasks = Level::new(self.worker, self.target, psc, bcc, intervention);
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

    /// The last round that ended, once: of the groups if several compete, or else of the tasks.
    #[inline]
    pub fn take_round(&mut self) -> Option<Round> {
        if self.ended.is_some() {
            self.ended.take()
        } else {
            None
        }
    }

    /// Adds a runnable task, whose lane must be open.
    #[inline(always)]
    pub fn push(&mut self, task: T, entry: Entry, now: Nanos) {
        if self.running.is_some() {
            self.arrivals.push((task, entry));
        } else {
            self.admit(task, entry, now);
        }
    }

    #[inline]
    fn admit(&mut self, task: T, entry: Entry, now: Nanos) {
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

    fn due(&mut self, task: &T, now: Nanos) -> Option<Nanos> {
        if !self.honours_reservations {
            return None;
        }
        task.reservation(|reservation| reservation.due(&mut self.bookings, self.idle_spells, now))?
    }

    /// Chooses the task to poll. [`complete`](Self::complete) or [`abandon`](Self::abandon) must
    /// follow before the next call.
    #[inline(always)]
    pub fn pick(&mut self, now: Nanos) -> Option<Slot<T>> {
        if self.next_release().is_some_and(|release| release <= now) {
            self.release_lanes(now);
        }
        let mut longest = f64::INFINITY;
        if self.jobs_waiting > 0 {
            if let Some(slot) = self.pick_job(now) {
                return Some(slot);
            }
            if self.jobs_waiting > 0 {
                longest = 0.0;
            }
        }
        self.passed_over_since = None;
        loop {
            if let Some(ticket) = &self.current {
                let lane = self.lanes.open(ticket.lane);
                let alone = self.groups.len() == 1;
                if let Some(mut task) = lane.tasks.pick(now) {
                    if lane.tasks.ended.is_some() {
                        self.ended = lane.tasks.ended.take().filter(|_| alone).or(self.ended);
                    }
                    if !alone {
                        longest = lesser(ticket.account.left, longest);
                    }
                    self.backlog -= 1;
                    let account = task.account();
                    let budget_end = now.saturating_add(lesser(account.left, longest) as Nanos);
                    let psc_slot_end = lane.tasks.queue.slot_end().unwrap_or(Nanos::MAX);
                    let weight = Some(account.weight);
                    let running = Running {
                        lane: ticket.lane,
                        weight,
                        psc_slot_end,
                    };
                    return Some(self.start(task, running, budget_end.min(psc_slot_end), now));
                }
                // A lone lane keeps its turn through idle spells, which saves a queue trip each.
                if alone {
                    break;
                }
            }
            if !self.pass_turn(now) {
                break;
            }
        }
        if self.jobs_waiting > 0 {
            return self.pick_job(now);
        }
        self.idle_spells += 1;
        None
    }

    #[inline(always)]
    fn start(&mut self, mut task: T, running: Running, end: Nanos, now: Nanos) -> Slot<T> {
        self.running = Some(running);
        let account = task.account();
        let delay = std::mem::take(&mut account.woken).then(|| now.saturating_sub(account.since));
        Slot { task, end, delay }
    }

    #[inline(never)]
    fn pick_job(&mut self, now: Nanos) -> Option<Slot<T>> {
        if self.backlog == 0 {
            self.passed_over_since = None;
        } else if now.saturating_sub(*self.passed_over_since.get_or_insert(now))
            >= LONGEST_WAIT_BEHIND_JOBS
        {
            return None;
        }
        while let Some(task) = self.jobs.pop(now) {
            self.jobs_waiting -= 1;
            let index = task.lane();
            let lane = self.lanes.open(index);
            if lane.held_since.is_some() {
                lane.held_jobs.push(task);
                continue;
            }
            let mut length = task
                .reservation(|reservation| reservation.slot())
                .unwrap_or(0);
            if lane.group.limit().is_some() {
                length = length.min(self.target);
            }
            let running = Running {
                lane: index,
                weight: None,
                psc_slot_end: Nanos::MAX,
            };
            return Some(self.start(task, running, now.saturating_add(length), now));
        }
        None
    }
}
