//! The polls between two rounds of maintenance, and how each of them ends.

use std::ops::ControlFlow::{self, Break};
use std::sync::atomic::Ordering::Relaxed;

use flyball_control::scheduler::{Accounted, Outcome};
use flyball_control::{Nanos, nanos};

use super::decisions::LONG_POLL;
use super::inbox::Reason;
use super::lease::Activity;
use super::pick::WORTH_A_WAKE;
use super::state::{Running, State};
use super::{Lease, Worker};
use crate::driver::Driver;
use crate::raw::current::Scope;
use crate::raw::{Loan, Polled, Receipt, Runnable};
use crate::sys::sync::SpinGuard;

/// Maintenance also follows this many polls, since polls on a virtual clock may take no time.
const LONGEST_BATCH: u32 = 4096;

/// How the loop polls a task. A `block_on` puts its own future in the place of one of them.
pub(crate) trait Poller {
    #[inline(always)]
    fn poll(&mut self, loan: Loan, scope: &Scope) -> Receipt {
        loan.poll(scope)
    }

    /// Whether the batch should end after this poll.
    fn wants_control(&self) -> bool {
        false
    }

    /// Offers a task that has just yielded, and returns whether `keep` will take it.
    fn holds_back(&self, _task: &Runnable) -> bool {
        false
    }

    fn keep(&mut self, _task: Runnable) {}
}

/// Polls each task's own future.
pub(crate) struct Tasks;

impl Poller for Tasks {}

/// Why a batch ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Batch {
    /// Maintenance is due, or the poller wants control.
    Paused,
    /// There is nothing to poll.
    Empty,
    /// The next task is in a poll on another thread.
    Detached,
    /// The worker has another thread, or has shut down.
    Lost,
}

#[inline]
pub(super) fn outcome(polled: Polled, interrupted: bool) -> Outcome {
    match (polled, interrupted) {
        (Polled::Yielded, false) => Outcome::Yielded,
        (Polled::Yielded, true) => Outcome::Interrupted,
        (Polled::Blocked, _) => Outcome::Blocked,
        (Polled::Complete, _) => Outcome::Finished,
    }
}

impl Lease {
    /// Polls tasks until maintenance is due or none is left.
    pub(crate) fn poll_batch(&self, poller: &mut impl Poller) -> Batch {
        let mut polls = Polls {
            lease: self,
            next: match self.begin_batch() {
                Ok(loan) => Some(loan),
                Err(batch) => return batch,
            },
            poller,
            scope: Scope::save(),
            between_polls: (self.workers.driver()).map_or(Some(|| ()), Driver::between_polls),
            left: LONGEST_BATCH,
            end: Batch::Paused,
        };
        self.activity.set(Activity::Polling);
        self.is_draining.set(true);
        self.workers.run_polls(|| polls.poll_some());
        self.activity.set(Activity::Maintaining);
        self.expects_long_poll.set(false);
        drop(polls.scope);
        if polls.left == 0 {
            self.next_turn.set(0);
        }
        if let Some(stall) = self.unreported.take() {
            self.workers.report_stall(&stall);
        }
        polls.end
    }

    #[cold]
    fn take_reading(&self) {
        self.reading.set(self.thread.read(self.now.get()));
    }

    /// How much of a poll that took `used` by the wall clock was spent computing.
    #[cold]
    fn cpu_of(&self, state: &State, used: Nanos) -> Nanos {
        let (reading, now) = (self.reading.get(), self.now.get());
        match reading.wall == now && !self.workers.clock.is_paused() {
            true => state.holder().cpu_since(now - used, reading),
            false => used,
        }
    }

    /// Returns what to charge for a poll that took `used` by the wall clock.
    #[cold]
    fn price(&self, state: &mut State, task: &Runnable, used: Nanos, is_reported: bool) -> Nanos {
        let workers = &self.workers;
        if workers.clock.is_paused() {
            return used;
        }
        if !is_reported
            && !workers.config.multi_thread
            && used >= nanos(workers.config.stall_threshold)
        {
            let stall = workers.note_stall(self.index, &task.reference(), used);
            self.unreported.set(Some(Box::new(stall)));
        }
        let cpu = self.cpu_of(state, used);
        state.price(workers, cpu, used)
    }

    /// Notes the length of a poll that has ended on the front thread.
    #[inline(never)]
    fn learn(&self, state: &mut State, task: &Runnable, used: Nanos) {
        let (now, cpu) = (self.now.get(), self.cpu_of(state, used));
        let is_long = cpu >= LONG_POLL + state.allowance(now - used);
        state.learn(task, is_long, false, now);
        if is_long {
            state.crew.note_surprise(cpu, now);
        }
    }

    /// Ends a poll after which the task leaves the queue though it may be runnable: to move to
    /// another worker, or to wait with the poller.
    #[cold]
    fn complete_specially(
        &self,
        mut state: SpinGuard<'_, State>,
        task: Runnable,
        used: Nanos,
        mut outcome: Outcome,
        poller: &mut impl Poller,
    ) {
        let now = self.now.get();
        let is_runnable = matches!(outcome, Outcome::Yielded | Outcome::Interrupted);
        let destination = state
            .eviction
            .take()
            .filter(|&(id, _)| id == task.info().id);
        let leaves = is_runnable && (destination.is_some() || poller.holds_back(&task));
        if leaves {
            outcome = Outcome::Withdrawn;
        }
        let Some(task) = state.scheduler.complete(task, used, outcome, now) else {
            return;
        };
        match destination {
            _ if !leaves => state.settle(task, outcome, now),
            None => poller.keep(task),
            Some((_, worker)) => {
                drop(state);
                self.workers.send(worker, task, Reason::Moved);
            }
        }
    }
}

/// A batch that is under way.
struct Polls<'a, P> {
    lease: &'a Lease,
    poller: &'a mut P,
    scope: Scope,
    between_polls: Option<fn()>,
    next: Option<Loan>,
    left: u32,
    end: Batch,
}

impl<P: Poller> Polls<'_, P> {
    /// Polls one task, or a stretch of them if the driver allows. Returns whether another follows.
    #[inline(always)]
    fn poll_some(&mut self) -> bool {
        let Some(mut loan) = self.next.take() else {
            return false;
        };
        let (lease, worker) = (self.lease, &*self.lease.worker);
        loop {
            let receipt = self.poller.poll(loan, &self.scope);
            loan = match self.relay(lease, worker, receipt) {
                ControlFlow::Continue(loan) => loan,
                ControlFlow::Break(goes_on) => return goes_on,
            };
            match self.between_polls {
                Some(between_polls) => between_polls(),
                None => return self.follow(Ok(loan)),
            }
        }
    }

    /// Ends a poll, and continues with the next of its stretch. A break says whether any follows.
    #[inline(always)]
    fn relay(
        &mut self,
        lease: &Lease,
        worker: &Worker,
        receipt: Receipt,
    ) -> ControlFlow<bool, Loan> {
        // The clock is read once for each poll: this one's end is the next one's start.
        let now = lease.read_clock();
        if now >= lease.now.replace(now) + lease.priced_from {
            lease.take_reading();
        }
        self.left -= 1;
        let mut state = worker.lock();
        let Some(running) = state.running.take_if(|it| it.task.is_for(&receipt)) else {
            return Break(self.come_back(state, receipt));
        };
        let (task, polled) = running.task.take_back(receipt);
        let used = now.saturating_sub(running.since);
        let is_due = self.left == 0 || worker.signal.is_raised() || self.poller.wants_control();
        if is_due || lease.is_eventful.get() || !state.scheduler.may_relay(now) {
            return Break(self.complete(state, task, used, polled, running.is_reported));
        }
        // Each arm is compiled for its constant, which takes a dozen branches off the poll path.
        let next = match polled {
            Polled::Yielded if self.poller.holds_back(&task) => {
                return Break(self.complete(state, task, used, polled, false));
            }
            Polled::Yielded => {
                lease.is_draining.set(false);
                state.relay(task, used, Outcome::Yielded, now)
            }
            Polled::Blocked => state.relay(task, used, Outcome::Blocked, now),
            Polled::Complete => state.relay(task, used, Outcome::Finished, now),
        };
        let Some(mut task) = next else {
            return Break(self.follow(lease.pick(state)));
        };
        if task.account().last_poll() >= WORTH_A_WAKE as f32 || state.follows(&task) {
            return Break(self.prepare_anew(state, task));
        }
        match task.lend() {
            Ok((task, loan)) => {
                state.running = Some(Running::new(task, now));
                worker.backlog.store(state.scheduler.backlog(), Relaxed);
                lease.slot_end.set(None);
                ControlFlow::Continue(loan)
            }
            Err(task) => Break(self.prepare_anew(state, task)),
        }
    }

    #[inline]
    fn follow(&mut self, picked: Result<Loan, Batch>) -> bool {
        self.next = picked.map_err(|end| self.end = end).ok();
        self.next.is_some()
    }

    /// Ends the stretch at a task that needs more care.
    #[cold]
    fn prepare_anew(&mut self, mut state: SpinGuard<'_, State>, task: Runnable) -> bool {
        state.scheduler.end_stretch();
        self.follow(self.lease.prepare_poll(state, Some(task)))
    }

    /// Ends a poll during which the thread has lost the worker.
    #[cold]
    fn come_back(&mut self, state: SpinGuard<'_, State>, receipt: Receipt) -> bool {
        drop(state);
        let lease = self.lease;
        debug_assert!(!lease.is_valid());
        lease.wanted_look.set(None);
        lease.come_back(receipt);
        self.end = Batch::Lost;
        false
    }

    /// Ends a poll that is not relayed, and returns whether another follows.
    #[cold]
    #[inline(never)]
    fn complete(
        &mut self,
        mut state: SpinGuard<'_, State>,
        mut task: Runnable,
        mut used: Nanos,
        polled: Polled,
        is_reported: bool,
    ) -> bool {
        let (lease, worker, now) = (self.lease, &*self.lease.worker, self.lease.now.get());
        let outcome = outcome(polled, lease.interrupted.take());
        if (used >= LONG_POLL || state.follows(&task)) && lease.workers.config.spares_the_worker() {
            lease.learn(&mut state, &task, used);
        }
        if used >= LONG_POLL || lease.workers.has_long_rule() {
            let cpu = (lease.cpu_of(&state, used)).saturating_sub(lease.guest_time.get());
            state.sort_poll(&lease.workers, &mut task, cpu, now);
        }
        state.record_piece(&mut task, used, false, now);
        state.record_poll(&mut task, used.saturating_sub(lease.guest_time.take()));
        if used >= lease.priced_from {
            used = lease.price(&mut state, &task, used, is_reported);
        }
        if state.eviction.is_some() || outcome == Outcome::Yielded && self.poller.holds_back(&task)
        {
            lease.complete_specially(state, task, used, outcome, self.poller);
            return false;
        }
        if polled == Polled::Yielded {
            lease.is_draining.set(false);
        }
        state.complete(task, used, outcome, now);

        // With nothing left to poll, the wait for I/O serves as the look at it.
        let is_due = now >= worker.timers.not_before()
            || now >= lease.next_turn.get() && state.scheduler.runnable() > 0
            || self.left == 0
            || worker.signal.is_raised()
            || self.poller.wants_control();
        !is_due && self.follow(lease.pick(state))
    }
}
