//! Calls a user's policy under a worker's lock, so that nothing that it does can harm the worker.
//!
//! What the policy wakes or spawns goes to an inbox. After a panic it is never called again, and
//! tasks take turns in order of arrival, with budgets by weight.

use std::cell::Cell;

use flyball_control::{Bcc, Intervention, Round, Standing};

use crate::raw::contain_panic;
use crate::sys::sync::local;
use crate::worker::context;
use crate::worker::lease::Activity;

local! {
    static IN_POLICY: Cell<bool> = Cell::new(false);
}

/// Call before waiting for a worker's lock.
pub(in crate::worker) fn forbid_waiting() {
    assert!(
        !IN_POLICY.with(Cell::get),
        "a PSC, BCC or intervention policy cannot read or change its runtime, whose worker is locked while it runs"
    );
}

fn call<R>(body: impl FnOnce() -> R) -> Option<R> {
    let mut result = None;
    let activity = context::with_lease(|lease| lease.activity.replace(Activity::InPolicy));
    let outer = IN_POLICY.with(|flag| flag.replace(true));
    contain_panic(|| result = Some(body()));
    IN_POLICY.with(|flag| flag.set(outer));
    activity.inspect(|&activity| _ = context::with_lease(|lease| lease.activity.set(activity)));
    result
}

pub(super) struct Guarded<P: ?Sized> {
    policy: Option<Box<P>>,
    has_panicked: Cell<bool>,
}

impl<P: ?Sized> Guarded<P> {
    pub(super) fn new(make: &dyn Fn() -> Box<P>) -> Self {
        Self {
            policy: call(make),
            has_panicked: Cell::new(false),
        }
    }

    pub(super) fn ask<R>(&self, question: impl FnOnce(&P) -> R) -> Option<R> {
        let policy = self
            .policy
            .as_deref()
            .filter(|_| !self.has_panicked.get())?;
        let answer = call(|| question(policy));
        self.has_panicked.set(answer.is_none());
        answer
    }

    pub(super) fn tell<R>(&mut self, change: impl FnOnce(&mut P) -> R) -> Option<R> {
        let policy = self
            .policy
            .as_deref_mut()
            .filter(|_| !self.has_panicked.get())?;
        let answer = call(|| change(policy));
        self.has_panicked.set(answer.is_none());
        answer
    }
}

impl<P: ?Sized> Drop for Guarded<P> {
    fn drop(&mut self) {
        call(|| self.policy = None);
    }
}

impl Bcc for Guarded<dyn Bcc> {
    fn regulate(&mut self, round: &Round) -> f64 {
        self.tell(|bcc| bcc.regulate(round))
            .unwrap_or(round.measured)
    }

    fn budget(&self, standing: &Standing) -> f64 {
        let budget = self.ask(|bcc| bcc.budget(standing));
        (budget.filter(|it| !it.is_nan())).unwrap_or(standing.theta * standing.target)
    }

    fn resting_credit(&self, share: f64) -> f64 {
        let credit = self.ask(|bcc| bcc.resting_credit(share));
        credit.filter(|it| !it.is_nan()).unwrap_or(0.0)
    }

    fn overdraft(&self) -> Option<f64> {
        self.ask(|bcc| bcc.overdraft())?.filter(|it| !it.is_nan())
    }

    fn splits_budgets(&self) -> bool {
        self.ask(|bcc| bcc.splits_budgets()).unwrap_or(true)
    }

    fn total_weight(&self) -> f64 {
        let weight = self.ask(|bcc| bcc.total_weight());
        weight.filter(|it| it.is_finite()).unwrap_or(0.0)
    }
}

impl Intervention for Guarded<dyn Intervention> {
    fn is_due(&mut self, round: &Round) -> bool {
        self.tell(|policy| policy.is_due(round)).unwrap_or(true)
    }
}
