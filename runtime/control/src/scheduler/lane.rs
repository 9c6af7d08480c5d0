//! One group's tasks on one worker.

use super::account::{Account, Accounted, span};
use super::host::{Group, Outcome, Task};
use super::level::Level;
use crate::{Arrival, Job, MICROSECOND, MILLISECOND, Nanos, Process, Psc};

/// Poll time is reported to a group's limit in batches of this much, which keeps the meter that
/// all workers share off the poll path.
const BILLING_BATCH: Nanos = 200 * MICROSECOND;

/// A poll this long, and [`OUTLIER_FACTOR`] times the one before, in a task that then sleeps,
/// was most likely descheduled by the operating system.
const OUTLIER: f64 = (200 * MICROSECOND) as f64;
const OUTLIER_FACTOR: f64 = 8.0;

/// The most that is pardoned at once: a few of the kernel's time slices.
const LONGEST_PARDON: f64 = (10 * MILLISECOND) as f64;

/// Pardons add up to at most one part in this many of the time, so shares still hold.
const PARDON_SPACING: f64 = 100.0;

/// A lane's place among the groups.
#[derive(Debug)]
pub(super) struct Ticket {
    pub(super) lane: usize,
    pub(super) account: Account,
}

impl Process for Ticket {
    fn id(&self) -> u64 {
        self.lane as u64
    }

    fn weight(&self) -> f64 {
        f64::from(self.account.weight)
    }

    fn job(&self) -> Option<Job> {
        None
    }
}

impl Accounted for Ticket {
    #[inline]
    fn account(&mut self) -> &mut Account {
        &mut self.account
    }
}

pub(super) struct Lane<T, Q, G> {
    pub(super) tasks: Level<T, Q>,
    pub(super) group: G,
    /// Present while the lane is not competing: it has no work, or its limit holds it back.
    pub(super) ticket: Option<Ticket>,
    pub(super) has_competed: bool,
    pub(super) budget: f32,
    /// The balance loop's factor on the group's weight.
    pub(super) boost: f64,
    /// Poll time outside reservations.
    pub(super) shared_time: Nanos,
    /// Time that the ticket has yet to pay, for polls that outlasted their worker's turn.
    pub(super) arrears: f64,
    /// Whether the group had a limit at its last turn or job.
    pub(super) is_limited: bool,
    unbilled: Nanos,
    pub(super) held_since: Option<Nanos>,
    pub(super) held_time: Nanos,
    /// Reserved jobs that the limit holds back.
    pub(super) held_jobs: Vec<T>,
    next_pardon: Nanos,
}

impl<T: Task, Q: Psc<T>, G: Group> Lane<T, Q, G> {
    pub(super) fn new(index: usize, tasks: Level<T, Q>, group: G) -> Self {
        Self {
            tasks,
            group,
            ticket: Some(Ticket {
                lane: index,
                account: Account::default(),
            }),
            has_competed: false,
            budget: 0.0,
            boost: 1.0,
            shared_time: 0,
            arrears: 0.0,
            is_limited: false,
            unbilled: 0,
            held_since: None,
            held_time: 0,
            held_jobs: Vec::new(),
            next_pardon: 0,
        }
    }

    pub(super) fn weight(&self) -> f64 {
        self.group.weight() * self.boost
    }

    #[inline(always)]
    pub(super) fn note_pick(&mut self, account: &mut Account, now: Nanos) {
        if account.woken {
            account.woken = false;
            self.group.note_delay(now.saturating_sub(account.since));
        }
    }

    /// Charges a poll to its task and to the limit. Returns the time to wait for if that is reached.
    #[inline(always)]
    pub(super) fn charge(
        &mut self,
        account: &mut Account,
        used: Nanos,
        outcome: Outcome,
        is_reserved: bool,
        now: Nanos,
    ) -> Option<Nanos> {
        let time = span(used);
        self.group.note_poll(used);
        if !is_reserved {
            self.shared_time += used;
            self.tasks.charge(account, time);
            if outcome == Outcome::Blocked {
                self.pardon(account, time, now);
            }
            if !self.tasks.splits_budgets && outcome != Outcome::Interrupted {
                account.left = account.left.min(0.0);
            }
        }
        account.last_poll = time as f32;
        account.since = now;
        self.meter(used, now)
    }

    /// Queues the task that ran, which counts for `weight`, or gives it back if it has no arrival.
    #[inline(always)]
    pub(super) fn put_back(
        &mut self,
        task: T,
        arrival: Option<Arrival>,
        weight: f32,
        now: Nanos,
    ) -> Option<T> {
        let Some(arrival) = arrival else {
            self.tasks.leave(weight, now);
            return Some(task);
        };
        self.tasks.requeue(task, arrival, now);
        None
    }

    /// Counts a poll against the limit, and returns the time to wait for if that is reached.
    #[inline(always)]
    pub(super) fn meter(&mut self, used: Nanos, now: Nanos) -> Option<Nanos> {
        if !self.is_limited {
            return None;
        }
        self.unbilled += used;
        if self.unbilled < BILLING_BATCH {
            None
        } else {
            self.check_limit(now)
        }
    }

    /// Leaves time for the next bill, since the lane may be running and cannot be held back now.
    pub(super) fn defer_bill(&mut self, used: Nanos) {
        if self.group.limit().is_some() {
            self.unbilled += used;
        }
    }

    pub(super) fn check_limit(&mut self, now: Nanos) -> Option<Nanos> {
        self.is_limited = self.group.limit().is_some();
        self.group.bill(std::mem::take(&mut self.unbilled), now)
    }

    /// Refunds a lone long poll, so that bad luck does not hold a light task out for many rounds.
    #[inline(always)]
    fn pardon(&mut self, account: &mut Account, used: f64, now: Nanos) {
        let usual = f64::from(account.last_poll);
        if used > OUTLIER && usual > 0.0 && used > OUTLIER_FACTOR * usual && now >= self.next_pardon
        {
            let pardoned = (used - usual).min(LONGEST_PARDON);
            account.debit(-pardoned);
            self.next_pardon = now.saturating_add((pardoned * PARDON_SPACING) as Nanos);
        }
    }
}

/// The lanes of a worker, by the index of their group.
pub(super) struct Lanes<T, Q, G>(pub(super) Vec<Option<Box<Lane<T, Q, G>>>>);

impl<T, Q, G> Lanes<T, Q, G> {
    #[inline(always)]
    pub(super) fn get(&mut self, index: usize) -> Option<&mut Lane<T, Q, G>> {
        self.0.get_mut(index)?.as_deref_mut()
    }

    #[inline(always)]
    pub(super) fn open(&mut self, index: usize) -> &mut Lane<T, Q, G> {
        self.get(index)
            .expect("a lane stays open while it has tasks")
    }

    pub(super) fn iter_from(&self, first: usize) -> impl Iterator<Item = (usize, &Lane<T, Q, G>)> {
        self.0
            .iter()
            .enumerate()
            .skip(first)
            .filter_map(|(index, lane)| Some((index, lane.as_deref()?)))
    }
}
