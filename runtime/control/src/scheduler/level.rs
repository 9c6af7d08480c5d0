//! Rounds among one set of peers: the groups of a worker, or the tasks of a group.
//!
//! Every round raises each process's credit by its weight times the same amount. The level keeps
//! the running sum of that amount, the *entitlement*, and a process collects what it is owed when
//! it is next met. So sleepers cost nothing, debtors wait in a heap keyed by the entitlement that
//! clears them, and rounds in which nobody could run are passed in one step.

use super::account::{Account, Accounted, Stamp, lesser, span};
use super::debtors::Debtors;
use crate::tuning::{LIGHT_ALLOWANCE, LONGEST_ROUND, LONGEST_WAIT, OVERDUE_SPACING, RUN_ON, SLICE};
use crate::{Arrival, Bcc, Intervention, Nanos, Pace, Psc, Round, Standing};

/// The entitlement restarts from zero past this, which keeps it precise for any uptime.
const ENTITLEMENT_WRAP: f64 = (1_u64 << 40) as f64;

/// How a process comes to be runnable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry {
    /// It is new.
    Spawned,
    /// It was asleep.
    Woken,
    /// It was runnable already, somewhere else.
    Moved,
}

pub(super) struct Level<P, Q> {
    pub(super) queue: Q,
    /// Processes that have spent their budget and get another next round, and whether each has
    /// just woken. Looking that up for 100,000 of them would pause the worker for milliseconds.
    spent: Vec<(P, bool)>,
    debtors: Debtors<P>,
    bcc: Box<dyn Bcc>,
    pub(super) splits_budgets: bool,
    least_weight: f64,
    overdraft: Option<f64>,
    intervention: Box<dyn Intervention>,
    rounds_unchanged: u32,
    /// Runnable processes, the running one included, and their weight.
    len: usize,
    weight: f64,
    entitlement: f64,
    stamp: Stamp,
    configured_target: f64,
    /// The round stretches to give each process at least this.
    least_share: f64,
    round: Round,
    /// The length at which this round is cut off.
    cut_at: f64,
    /// When to look for processes that have waited too long.
    next_sweep: Nanos,
    /// Whether a poll can be stopped.
    pub(super) is_preemptive: bool,
    ran_dry: bool,
    /// Whether a process waited for a budget in the last round, so that shares are at stake.
    pub(super) is_contended: bool,
    dry_since: Nanos,
    /// The sum of the dry spells that have ended.
    dry_time: Nanos,
    /// The last round that ended, until it is collected.
    pub(super) ended: Option<Round>,
}

impl<P: Accounted, Q: Psc<P>> Level<P, Q> {
    pub(super) fn new(
        worker: usize,
        target: Nanos,
        least_share: Nanos,
        queue: Q,
        bcc: Box<dyn Bcc>,
        intervention: Box<dyn Intervention>,
    ) -> Self {
        Self {
            queue,
            spent: Vec::new(),
            debtors: Debtors::new(),
            splits_budgets: bcc.splits_budgets(),
            least_weight: bcc.total_weight(),
            overdraft: bcc.overdraft(),
            bcc,
            intervention,
            rounds_unchanged: 0,
            len: 0,
            weight: 0.0,
            entitlement: 0.0,
            stamp: Stamp::first(worker),
            configured_target: target as f64,
            least_share: least_share as f64,
            round: Round {
                saturated: false,
                ..Round::new(target as f64, 0.0)
            },
            cut_at: LONGEST_ROUND * target as f64,
            next_sweep: 0,
            is_preemptive: false,
            ran_dry: false,
            is_contended: false,
            dry_since: 0,
            dry_time: 0,
            ended: None,
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn weight(&self) -> f64 {
        self.weight
    }

    /// How long it has had no process, in all.
    pub(super) fn idle_time(&self, now: Nanos) -> Nanos {
        match self.len {
            0 => self.dry_time + now.saturating_sub(self.dry_since),
            _ => self.dry_time,
        }
    }

    pub(super) fn set_target(&mut self, target: Nanos) {
        self.configured_target = target as f64;
    }

    #[inline]
    fn target(&self) -> f64 {
        let stretched = span(self.len as u64) * self.least_share;
        if stretched > self.configured_target {
            stretched
        } else {
            self.configured_target
        }
    }

    /// Adds a process that has become runnable.
    #[inline(always)]
    pub(super) fn admit(&mut self, mut process: P, weight: f64, entry: Entry, now: Nanos) {
        if self.len == 0 {
            // Time that nobody wanted repays debt as if it had been shared out.
            let spell = now.saturating_sub(self.dry_since);
            self.entitlement += span(spell);
            self.dry_time += spell;
            self.stamp = self.stamp.next();
        }
        let account = process.account();
        account.weight = weight as f32;
        self.len += 1;
        self.weight += f64::from(account.weight);
        if entry != Entry::Woken || account.stamp != self.stamp {
            self.open_round_on_entry(&mut process, entry, now);
        }
        let account = process.account();
        if entry != Entry::Moved {
            account.note_wake(now);
            account.woken = true;
        }
        let arrival = if account.woken {
            Arrival::Woken
        } else {
            Arrival::Yielded
        };
        if account.left > 0.0 {
            self.queue.push(process, arrival, now);
        } else {
            self.admit_spent(process, arrival, now);
        }
    }

    /// Counts a process that has woken in the place of the running one, which has `weight` and
    /// leaves. Does nothing unless it has budget left in this round, and returns whether it had.
    #[inline(always)]
    pub(super) fn take_place_of(&mut self, weight: f32, account: &mut Account, now: Nanos) -> bool {
        let may_run = account.stamp == self.stamp && account.left > 0.0 && !account.has_flooded;
        if may_run {
            self.weight += f64::from(account.weight) - f64::from(weight);
            account.note_wake(now);
            account.pace = Pace::Short;
        }
        may_run
    }

    /// Lets a process that has woken run on an allowance, or else holds it.
    #[inline(never)]
    fn admit_spent(&mut self, mut process: P, arrival: Arrival, now: Nanos) {
        let account = process.account();
        let overdraft = self
            .overdraft
            .filter(|_| account.woken && account.pace != Pace::Long);
        if overdraft.is_some() && account.drawn < LIGHT_ALLOWANCE && self.may_be_light(account) {
            if account.last_poll <= SLICE as f32 {
                account.credit += f64::from(account.last_poll);
            }
        } else if overdraft.is_none_or(|most| account.credit <= -most) {
            return self.hold(process, now);
        }
        self.overdraw(process, arrival, now);
    }

    /// Whether letting the process run is likely to cost no more than a slice.
    pub(super) fn may_be_light(&self, account: &Account) -> bool {
        self.is_preemptive || account.last_poll <= SLICE as f32
    }

    /// Queues a process that has no budget. Budgets then do not end the round, so its length must.
    fn overdraw(&mut self, process: P, arrival: Arrival, now: Nanos) {
        self.cut_at = self.round.target;
        self.queue.push(process, arrival, now);
    }

    /// Whether the process is in a long poll that is young enough to go on past its budget.
    pub(super) fn runs_on(&self, account: &Account) -> bool {
        // A crowd waits as long for a round anyway, and would starve the poll that is spawning it.
        let longest = RUN_ON.max((LONGEST_ROUND * self.target()) as f32);
        let is_young = !account.is_unfinished || account.last_poll < longest;
        self.overdraft.is_some() && account.pace == Pace::Long && is_young
    }

    pub(super) fn has_overdraft(&self) -> bool {
        self.overdraft.is_some()
    }

    /// The time until the round reaches its set point.
    pub(super) fn rest_of_round(&self) -> f32 {
        (self.round.target + self.round.overrun - self.round.measured) as f32
    }

    /// Queues a process whose poll has been preempted, and had `pace` when it was picked.
    pub(super) fn requeue_preempted(
        &mut self,
        mut process: P,
        pace: Pace,
        arrival: Arrival,
        now: Nanos,
    ) {
        let account = process.account();
        account.drop_sliver();
        let is_long = account.pace == Pace::Long;
        if self.overdraft.is_some() && pace != Pace::Long && is_long {
            // It went ahead as a light poll. The older long ones now go first.
            self.requeue(process, Arrival::Yielded, now);
        } else if self.overdraft.is_some() && !is_long || self.runs_on(process.account()) {
            self.overdraw(process, arrival, now);
        } else {
            self.requeue(process, arrival, now);
        }
    }

    #[inline(never)]
    fn open_round_on_entry(&mut self, process: &mut P, entry: Entry, now: Nanos) {
        let theta = self.theta(process.account());
        let target = self.target();
        let resting = self.bcc.resting_credit(theta * target);
        let job = process.job();
        let account = process.account();
        account.credit = match entry {
            Entry::Spawned => resting,
            // Sleep repays debt, but banks nothing.
            Entry::Woken => {
                let rounds = match self.stamp.rounds_since(account.stamp) {
                    Some(_) => self.owed_to(account),
                    // It slept on another worker, whose rounds are unknown here.
                    None => theta * span(now.saturating_sub(account.since)),
                };
                lesser(account.credit + rounds, resting.max(account.credit))
            }
            Entry::Moved => account.credit + self.owed_to(account),
        };
        if entry == Entry::Moved && account.stamp == self.stamp {
            return;
        }
        account.bound_credit();
        let budget = self.bcc.budget(&Standing {
            theta,
            target,
            credit: account.credit,
            job,
        });
        self.grant(account, budget);
    }

    #[inline]
    fn theta(&self, account: &Account) -> f64 {
        lesser(f64::from(account.weight) / self.total_weight(), 1.0)
    }

    /// What θ is a fraction of.
    #[inline]
    fn total_weight(&self) -> f64 {
        self.weight.max(self.least_weight)
    }

    /// The set points of the rounds since the process was last met.
    #[inline]
    fn owed_to(&self, account: &Account) -> f64 {
        if self.stamp.rounds_since(account.stamp).is_none() {
            return 0.0;
        }
        let wrapped = account.seen > self.entitlement;
        let risen = if wrapped {
            self.entitlement
        } else {
            self.entitlement - account.seen
        };
        risen * f64::from(account.weight)
    }

    #[inline]
    fn grant(&self, account: &mut Account, budget: f64) {
        account.seen = self.entitlement;
        account.stamp = self.stamp;
        account.granted = budget as f32;
        account.left = account.granted;
    }

    fn budget(&self, process: &mut P) -> f64 {
        let job = process.job();
        let account = process.account();
        account.bound_credit();
        let (theta, target) = (self.theta(account), self.target());
        self.bcc.budget(&Standing {
            theta,
            target,
            credit: account.credit,
            job,
        })
    }

    /// Takes the process to poll next. It stays counted until it leaves.
    #[inline(always)]
    pub(super) fn pick(&mut self, now: Nanos) -> Option<P> {
        if self.round.measured - self.round.overrun >= self.cut_at {
            self.cut_round(now);
        }
        if now >= self.next_sweep {
            self.sweep(now);
        }
        match self.pick_in_round(now) {
            None if self.len > 0 => Some(self.pick_in_new_round(now)),
            picked => picked,
        }
    }

    #[inline(always)]
    pub(super) fn pick_in_round(&mut self, now: Nanos) -> Option<P> {
        let mut process = self.queue.pop(now)?;
        if process.account().stamp != self.stamp {
            self.open_round(&mut process);
        }
        Some(process)
    }

    #[inline(never)]
    fn pick_in_new_round(&mut self, now: Nanos) -> P {
        let allotted = self.end_round(now);
        self.share_out(allotted, now);
        self.pick_in_round(now)
            .expect("the PSC must return a process whenever it holds one")
    }

    #[inline]
    pub(super) fn cut_at(&self) -> f64 {
        self.cut_at
    }

    /// A time before which polls cannot fill the round, while [`cut_at`](Self::cut_at) stays.
    #[inline]
    pub(super) fn uncut_until(&self, now: Nanos) -> Nanos {
        let room = self.cut_at + self.round.overrun - self.round.measured;
        now.saturating_add_signed(room as i64).min(self.next_sweep)
    }

    #[inline(never)]
    fn open_round(&mut self, process: &mut P) {
        let account = process.account();
        account.credit += self.owed_to(account);
        let age = self.stamp.rounds_since(account.stamp);
        let unchanged =
            account.granted > 0.0 && age.is_some_and(|age| age <= self.rounds_unchanged);
        let budget = if unchanged {
            f64::from(account.granted)
        } else {
            self.budget(process)
        };
        self.grant(process.account(), budget);
    }

    /// Counts a poll of the running process.
    #[inline]
    pub(super) fn charge(&mut self, account: &mut Account, used: f64) {
        account.debit(used);
        self.measure(used);
    }

    #[inline]
    pub(super) fn measure(&mut self, used: f64) {
        self.round.measured += used;
    }

    /// Changes the weight of the running process.
    pub(super) fn reweigh(&mut self, account: &mut Account, weight: f64) {
        self.weight -= f64::from(account.weight);
        account.weight = weight as f32;
        self.weight += f64::from(account.weight);
    }

    /// Queues a counted process, for this round if it has budget left.
    #[inline(always)]
    pub(super) fn requeue(&mut self, mut process: P, arrival: Arrival, now: Nanos) {
        if process.account().left > 0.0 {
            self.queue.push(process, arrival, now);
        } else {
            self.hold(process, now);
        }
    }

    #[inline(never)]
    fn hold(&mut self, mut process: P, now: Nanos) {
        if process.is_ending() {
            return self.queue.push(process, Arrival::Woken, now);
        }
        self.round.saturated = true;
        let account = process.account();
        let overrun = lesser(-account.left, account.last_poll);
        self.round.overrun = self.round.overrun.max(overrun.into());
        if account.credit > 0.0 || self.budget(&mut process) > 0.0 {
            let woken = process.account().woken;
            self.spent.push((process, woken));
        } else {
            self.debtors.push(process, self.entitlement);
        }
    }

    /// Stops counting a process that is in none of the lists.
    #[inline(always)]
    pub(super) fn leave(&mut self, weight: f32, now: Nanos) {
        debug_assert!(self.len > self.spent.len() + self.debtors.len());
        self.len -= 1;
        self.weight -= f64::from(weight);
        if self.len == 0 {
            self.weight = 0.0;
            self.ran_dry = true;
            self.dry_since = now;
        }
    }

    /// Ends a round with budgets unspent. Debtors then get no more than their part of the
    /// allotment, or they would be repaid faster than the others can catch up.
    #[inline(never)]
    fn cut_round(&mut self, now: Nanos) {
        let allotted = self.end_round(now);
        let solvent = 1.0 - lesser(self.debtors.weight / self.weight, 1.0);
        self.share_out(allotted * solvent, now);
    }

    /// Begins the next round, and returns the time to share out for it.
    #[inline(never)]
    fn end_round(&mut self, now: Nanos) -> f64 {
        let target = self.target();
        let saturated = self.round.saturated && !self.ran_dry;
        let round = Round {
            target,
            saturated,
            ..self.round
        };
        // With only debtors left, the rounds until the first is cleared would all be empty.
        let empty = round.measured == 0.0 && self.debtors.len() == self.len;
        let allotted = if empty {
            target
        } else if self.intervention.is_due(&round) {
            self.rounds_unchanged = 0;
            let allotted = self.bcc.regulate(&round);
            self.overdraft = self.bcc.overdraft();
            allotted
        } else {
            self.rounds_unchanged = self.rounds_unchanged.saturating_add(1);
            lesser(round.measured, LONGEST_ROUND * target)
        };
        self.ended = (!empty).then_some(round);
        self.round = Round {
            saturated: false,
            ..Round::new(target, 0.0)
        };
        self.cut_at = LONGEST_ROUND * target;
        self.ran_dry = false;
        self.is_contended = saturated || self.debtors.len() > 0;
        self.stamp = self.stamp.next();

        if self.entitlement > ENTITLEMENT_WRAP {
            self.debtors.rebase(std::mem::take(&mut self.entitlement));
        }
        for (process, woken) in self.spent.drain(..) {
            self.queue.push(process, arrival_in_new_round(woken), now);
        }
        if allotted.is_finite() {
            allotted.max(0.0)
        } else {
            target
        }
    }

    /// Gives a poll to each process that has been held too long, so that any weight progresses.
    #[cold]
    fn sweep(&mut self, now: Nanos) {
        let is_overdue = |process: &mut P| process.account().since + LONGEST_WAIT <= now;
        let longest = if self.is_preemptive { RUN_ON } else { f32::MAX };
        let mut cost = 0.0;
        let mut overdue = self.debtors.extract(is_overdue, self.entitlement);
        for index in (0..self.spent.len()).rev() {
            if is_overdue(&mut self.spent[index].0) {
                overdue.push(self.spent.swap_remove(index).0);
            }
        }
        for mut process in overdue {
            cost += lesser(process.account().last_poll, longest);
            refill(&mut self.queue, process, now);
        }
        // Those that get a poll now would just miss a sweep that came a whole wait later.
        let pause = (LONGEST_WAIT / 2).max((cost * OVERDUE_SPACING) as Nanos);
        self.next_sweep = now.saturating_add(pause);
    }

    /// Frees the memory that a burst has left, apart from the PSC's.
    pub(super) fn shrink(&mut self) {
        self.spent.shrink_to_fit();
        self.debtors.shrink();
    }

    /// Raises the entitlement until the processes that can run have been credited `allotted`.
    /// Debtors rise with them, and join in as they are cleared.
    fn share_out(&mut self, mut allotted: f64, now: Nanos) {
        while self.len > 0 {
            let solvent = if self.debtors.len() == self.len {
                0.0
            } else {
                (self.total_weight() - self.debtors.weight).max(f64::from(f32::EPSILON))
            };
            let cleared_at = self.debtors.first_cleared_at();
            let rise = cleared_at.map_or(f64::INFINITY, |at| (at - self.entitlement).max(0.0));
            if rise * solvent > allotted {
                self.entitlement += allotted / solvent;
                return;
            }
            allotted -= rise * solvent;
            self.entitlement += rise;
            if let Some(process) = self.debtors.pop(self.entitlement) {
                refill(&mut self.queue, process, now);
            }
        }
    }

    /// Shows the waiting processes to `select`, and removes up to `limit` that it accepts.
    pub(super) fn extract(
        &mut self,
        limit: usize,
        select: &mut dyn FnMut(&P) -> bool,
        taken: &mut Vec<P>,
        now: Nanos,
    ) {
        let first = taken.len();
        let full = first.saturating_add(limit);
        self.queue.extract(limit, select, taken, now);
        let mut index = 0;
        while taken.len() < full && index < self.spent.len() {
            if select(&self.spent[index].0) {
                taken.push(self.spent.swap_remove(index).0);
            } else {
                index += 1;
            }
        }
        let mut room = full - taken.len();
        if room > 0 {
            let select = |process: &mut P| {
                let is_chosen = room > 0 && select(process);
                room -= usize::from(is_chosen);
                is_chosen
            };
            taken.extend(self.debtors.extract(select, self.entitlement));
        }
        for process in &mut taken[first..] {
            let account = process.account();
            account.credit += self.owed_to(account);
            account.stamp = Stamp::default();
            self.leave(account.weight, now);
        }
    }
}

fn refill<P: Accounted>(queue: &mut impl Psc<P>, mut process: P, now: Nanos) {
    let arrival = arrival_in_new_round(process.account().woken);
    queue.push(process, arrival, now);
}

fn arrival_in_new_round(woken: bool) -> Arrival {
    if woken {
        Arrival::Woken
    } else {
        Arrival::Refilled
    }
}
