//! One group's tasks on one worker.

use super::account::{Account, Stage, span};
use super::host::{Group, Outcome, Task};
use super::level::{Entry, Level};
use super::tree::Node;
use crate::tuning::{FEW, HELD_SLACK, LONG_POLL, LONG_WAKE, PHASE};
use crate::{Nanos, Pace, Psc};

pub(super) struct Lane<T, Q, G> {
    pub(super) tasks: Level<T, Q>,
    pub(super) group: G,
    pub(super) node: Node,
    pub(super) budget: f32,
    /// The group's limit at its last turn or job.
    pub(super) limit: Option<f64>,
    /// Negative while time that the coming poll spent off the CPU is still to be taken off.
    pub(super) unbilled: i64,
    pub(super) held_since: Option<Nanos>,
    pub(super) held_time: Nanos,
    /// What tasks that wake may still borrow while the limit holds the lane back.
    pub(super) slack: i64,
    /// Reserved jobs that the limit holds back.
    pub(super) held_jobs: Vec<T>,
    /// The accounts of tasks that have ended, or first gone to sleep. New tasks take them over, or
    /// a task could have each poll made by a new helper, and never repay an overrun.
    inheritances: Vec<Account>,
    most_tasks: usize,
}

impl<T: Task, Q: Psc<T>, G: Group> Lane<T, Q, G> {
    pub(super) fn new(index: usize, tasks: Level<T, Q>, group: G) -> Self {
        Self {
            tasks,
            group,
            node: Node::new(index),
            budget: 0.0,
            limit: None,
            unbilled: 0,
            held_since: None,
            held_time: 0,
            held_jobs: Vec::new(),
            slack: HELD_SLACK,
            inheritances: Vec::new(),
            most_tasks: 0,
        }
    }

    pub(super) fn weight(&self) -> f64 {
        self.group.weight() * self.node.boost
    }

    /// Counts and queues a task that has become runnable.
    #[inline(always)]
    pub(super) fn admit(
        &mut self,
        mut task: T,
        weight: f64,
        mut entry: Entry,
        is_flooded: bool,
        now: Nanos,
    ) {
        // A new task may come from another scheduler, as if it had woken.
        let is_new = entry != Entry::Moved && task.account().stage == Stage::Unpolled;
        let was_spawned = entry == Entry::Spawned;
        if is_new && !task.is_periodic() {
            if let Some(inherited) = self.inheritances.pop() {
                let stage = Stage::Unpolled;
                (*task.account(), entry) = (Account { stage, ..inherited }, Entry::Woken);
            }
        }
        if entry == Entry::Woken && !was_spawned {
            let account = task.account();
            let is_behind = std::mem::take(&mut account.has_flooded) && now < account.since + PHASE;
            account.pace = if is_behind { Pace::Long } else { Pace::Short };
        } else if was_spawned && !task.is_periodic() {
            let account = task.account();
            account.pace = if is_flooded {
                Pace::Long
            } else if self.tasks.is_preemptive {
                Pace::New
            } else {
                Pace::Short
            };
        }
        self.tasks.admit(task, weight, entry, now);
    }

    /// Notes how a poll has ended, once it is charged.
    #[inline(always)]
    pub(super) fn note_end(&mut self, account: &mut Account, outcome: Outcome) {
        let is_first_sleep = outcome == Outcome::Blocked && account.stage != Stage::HasSlept;
        if outcome == Outcome::Finished || is_first_sleep && self.tasks.is_contended {
            self.bequeath(account);
        }
        account.note_end(outcome);
    }

    #[inline]
    fn bequeath(&mut self, account: &Account) {
        // Beyond a few, only debts are worth the memory, and only as many as ran at once.
        self.most_tasks = self.most_tasks.max(self.tasks.len());
        let kept = self.inheritances.len();
        if kept < FEW || account.left <= 0.0 && kept < self.most_tasks {
            self.inheritances.push(account.clone());
        }
    }

    /// Frees the memory that a burst has left, apart from the PSC's.
    pub(super) fn shrink(&mut self) {
        self.tasks.shrink();
        self.most_tasks = 0;
        self.inheritances.truncate(FEW);
        self.inheritances.shrink_to_fit();
    }

    #[inline]
    pub(super) fn note_pick(&mut self, account: &mut Account, now: Nanos) {
        if account.woken {
            account.woken = false;
            self.group.note_delay(now.saturating_sub(account.since));
        }
    }

    /// Notes a poll, or a slice of one, in its task's account and against the limit.
    #[inline(always)]
    pub(super) fn note_slice(
        &mut self,
        account: &mut Account,
        used: Nanos,
        outcome: Outcome,
        now: Nanos,
    ) {
        let goes_on = matches!(outcome, Outcome::Preempted | Outcome::Relieved);
        let mut length = span(used) as f32;
        if std::mem::replace(&mut account.is_unfinished, goes_on) {
            length += account.last_poll;
        }
        account.pace = match (goes_on, account.pace) {
            _ if !self.tasks.is_preemptive => Pace::Short,
            (true, Pace::Short) if length <= LONG_WAKE => Pace::Short,
            _ if length > LONG_POLL => Pace::Long,
            (true, pace) => pace,
            (false, _) => Pace::Short,
        };
        (account.last_poll, account.since) = (length, now);
        self.bill_later(used);
    }

    #[inline]
    pub(super) fn bill_later(&mut self, used: Nanos) {
        if self.limit.is_some() {
            self.unbilled += used as i64;
        }
    }

    /// Bills a batch if one is full, and returns the time to wait for if the limit is reached.
    #[inline]
    pub(super) fn meter(&mut self, now: Nanos) -> Option<Nanos> {
        (self.unbilled >= LONG_POLL as i64).then(|| self.check_limit(now))?
    }

    pub(super) fn check_limit(&mut self, now: Nanos) -> Option<Nanos> {
        self.limit = self.group.limit();
        let used = std::mem::take(&mut self.unbilled).max(0);
        self.group.bill(used as Nanos, now)
    }
}

/// The lanes of a worker, by the index of their group.
pub(super) struct Lanes<T, Q, G>(pub(super) Vec<Option<Box<Lane<T, Q, G>>>>);

impl<T, Q, G> Lanes<T, Q, G> {
    #[inline]
    pub(super) fn get(&mut self, index: usize) -> Option<&mut Lane<T, Q, G>> {
        self.0.get_mut(index)?.as_deref_mut()
    }

    #[inline]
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
