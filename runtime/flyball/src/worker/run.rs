//! A worker's loop: maintenance, a batch of polls, and a park when there is nothing to poll.

use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::time::Duration;

use flyball_control::scheduler::{Accounted, Outcome};
use flyball_control::tuning::SLICE;
use flyball_control::{Nanos, nanos};

use super::Lease;
use super::idle::TIMER_HORIZON;
use super::inbox::Reason;
use super::lease::Activity;
use super::state::{Running, State};
use crate::raw::current::Scope;
use crate::raw::{Loan, Polled, Receipt, Runnable, contain_panic};
use crate::sys::poll_thread::Standing;
use crate::sys::sync::SpinGuard;

/// A busy worker looks at I/O and at its peers this often. A look costs about a microsecond.
const TURN_INTERVAL: Nanos = 50_000;

/// After a batch in which no task yielded, with at least [`LONG_QUEUE`] still waiting, what the
/// driver wakes would mostly wait behind those anyway. So it is turned this much less often.
const QUEUED_TURN_INTERVAL: Nanos = 4 * TURN_INTERVAL;
const LONG_QUEUE: usize = 4;

/// Maintenance also follows this many polls, since polls on a virtual clock may take no time.
const LONGEST_BATCH: u32 = 4096;

/// The longest that the driver's own tasks can put off its next turn.
const LONGEST_DRIVER_PAUSE: Nanos = 100_000_000;

/// A task whose last poll took this long is expected to keep its worker longer than it takes to
/// wake another.
const LONG_POLL: Nanos = 50_000;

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

#[inline(always)]
pub(super) fn outcome(polled: Polled, interrupted: bool) -> Outcome {
    match (polled, interrupted) {
        (Polled::Yielded, false) => Outcome::Yielded,
        (Polled::Yielded, true) => Outcome::Interrupted,
        (Polled::Blocked, _) => Outcome::Blocked,
        (Polled::Complete, _) => Outcome::Finished,
    }
}

impl Lease {
    /// Runs the worker until this thread loses it.
    pub(super) fn run(&self) {
        while !self.workers.is_closing() {
            self.maintain(false);
            match self.poll_batch(&mut Tasks) {
                Batch::Paused => {}
                Batch::Empty if self.hand_back_if_asked() => return,
                Batch::Empty => self.rest(),
                Batch::Detached => self.oversee(),
                Batch::Lost => return,
            }
        }
    }

    /// Looks at I/O if that is due or `forced`, and fires timers.
    pub(crate) fn maintain(&self, forced: bool) {
        let workers = &self.workers;
        self.activity.set(Activity::Maintaining);
        self.expects_long_poll.set(false);
        let mut now = self.synchronise();
        workers.pulses.expect(self.index, now);
        if forced || now >= self.next_turn.get() || workers.clock.is_paused() {
            let is_queued =
                self.is_draining.take() && self.worker.backlog.load(Relaxed) >= LONG_QUEUE;
            let interval = if is_queued {
                QUEUED_TURN_INTERVAL
            } else {
                TURN_INTERVAL
            };
            self.next_turn.set(now + interval);
            if workers.driver().is_some() {
                self.turn_driver(now, forced);
                now = self.synchronise();
            }
            self.report_departed();
        }
        workers.tidy_if_due(now);
        if self.worker.timers.not_before() <= now {
            self.guarded(|| self.worker.timers.fire(now));
        }
    }

    /// Delivers I/O events, unless another thread is doing so.
    pub(super) fn turn_driver(&self, now: Nanos, forced: bool) {
        let workers = &self.workers;
        let (Some(driver), Some(mut allowed_from)) =
            (workers.driver(), workers.driver_turn.try_lock())
        else {
            return;
        };
        // Shutdown releases the driver under this lock.
        if workers.is_closing() || now < *allowed_from && !forced && !workers.clock.is_paused() {
            return;
        }
        let mut own_tasks = Duration::ZERO;
        self.guarded(|| own_tasks = driver.turn());
        let was_allowed_from = std::mem::take(&mut *allowed_from);
        if !own_tasks.is_zero() {
            // The groups here get their weight times what the driver's tasks just had.
            let weight = self.worker.lock().scheduler.competing_weight();
            let pause = ((nanos(own_tasks) as f64 * weight) as Nanos).min(LONGEST_DRIVER_PAUSE);
            // A turn comes only between polls. What this one was late by comes off the next pause.
            let lateness = match was_allowed_from {
                0 => 0,
                due => now.saturating_sub(due),
            };
            *allowed_from = workers.clock.now() + pause.saturating_sub(lateness);
        }
    }

    /// Notes that the driver has just delivered its events.
    pub(super) fn defer_turn(&self) {
        self.next_turn.set(self.read_clock() + TURN_INTERVAL);
    }

    /// Takes in what has happened since the last batch, and picks the first task of the next.
    fn begin_batch(&self) -> Result<Loan, Batch> {
        let (workers, worker) = (&self.workers, &*self.worker);
        let raised = worker.signal.is_raised() && worker.signal.lower();
        // The signal may have been for shutdown, which is not looked for again before a park.
        if raised && workers.is_closing() {
            return Err(Batch::Lost);
        }
        let mut state = self.lock().ok_or(Batch::Lost)?;
        let now = self.now.get();
        if raised {
            workers.open_inbox(&mut state, now);
            if worker.has_news.load(Relaxed) && worker.has_news.swap(false, Acquire) {
                state.absent.tend_soon();
            }
        }
        if state.watch.may_go_home(now) {
            self.hand_back(state);
            return Err(Batch::Lost);
        }
        state.tend_absent_if_due(workers, now);
        state.review_if_due(workers, now);
        state.watch.keep_baseline(self.parked_time.take(), now);
        let is_alert =
            state.watch.is_alert(now) && workers.preempts() && !workers.clock.is_paused();
        if is_alert && state.watch.lacks_standby(workers, true) && state.scheduler.runnable() > 0 {
            drop(state);
            self.wait_for_standby();
            return Err(Batch::Paused);
        }

        // The first task is not charged for all that.
        self.now.set(self.read_clock());
        let loan = self.pick(state)?;
        self.last_batch.set(now);
        if worker.backlog.load(Relaxed) > 0 || self.was_asked.take() && self.sees_waiting_work() {
            workers.idle.wake_one();
        }
        if is_alert {
            self.thread.set_standing(Standing::Prompt);
            self.call_standby(SLICE, |_| {});
            self.thread.note_sleeps();
        } else {
            self.thread.set_standing(Standing::Ordinary);
        }
        Ok(loan)
    }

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
            left: LONGEST_BATCH,
            end: Batch::Paused,
        };
        self.activity.set(Activity::Polling);
        self.is_draining.set(true);
        self.workers.run_polls(|| polls.poll_next());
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

    fn long_poll(&self) -> Nanos {
        SLICE.min(nanos(self.workers.config.stall_threshold))
    }

    /// Takes the next task, and gets ready to poll it.
    #[inline(never)]
    fn pick(&self, mut state: SpinGuard<'_, State>) -> Result<Loan, Batch> {
        let picked = state.scheduler.pick(self.now.get());
        self.prepare_poll(state, picked)
    }

    #[inline(never)]
    fn prepare_poll(
        &self,
        mut state: SpinGuard<'_, State>,
        mut picked: Option<Runnable>,
    ) -> Result<Loan, Batch> {
        let is_filling = self.workers.detached.is_filling(&self.workers.config);
        if let Some(task) = picked.take_if(|_| is_filling) {
            let kept = state.defer_if_crowded(&self.workers, task, self.now.get());
            picked = Some(kept.ok_or(Batch::Paused)?);
        }
        let backlog = state.scheduler.backlog();
        self.worker.backlog.store(backlog, Relaxed);
        let displaced = match state.loose {
            Some(_) => state.give_way(picked.as_ref(), self.now.get()),
            None => None,
        };
        let Some(mut task) = picked else {
            drop(state);
            self.suspend(displaced);
            return Err(Batch::Empty);
        };
        let (since, timer) = (self.now.get(), self.worker.timers.not_before());
        let expects_long_poll = task.account().last_poll() >= LONG_POLL as f32;
        self.expects_long_poll.set(expects_long_poll);
        self.slot_end.set(None);
        self.is_eventful.set(false);
        self.group.set(task.info().group);
        let picked = match task.lend() {
            Ok((task, loan)) => {
                if !expects_long_poll && !is_filling && state.is_plain() {
                    let longest = since + LONG_POLL.min(self.long_poll());
                    let until = longest.min(timer).min(self.next_turn.get());
                    state.scheduler.begin_stretch(&task, since, until);
                }
                state.running = Some(Running::new(task, since));
                Ok(loan)
            }
            Err(task) => {
                state.overseen = Some((task, since));
                Err(Batch::Detached)
            }
        };
        if state.scheduler.has_round() {
            self.report_round(state);
        } else {
            drop(state);
        }
        self.suspend(displaced);
        if expects_long_poll || timer < since + TIMER_HORIZON {
            self.workers.cover(self.index, expects_long_poll, since);
        }
        picked
    }

    #[cold]
    fn report_round(&self, mut state: SpinGuard<'_, State>) {
        let round = state.scheduler.take_round();
        state.counters.last_round = round;
        #[cfg(feature = "trace")]
        state.trace_round(self.now.get());
        drop(state);
        if let (Some(hook), Some(round)) = (&self.workers.config.on_round, round) {
            contain_panic(|| hook(self.index, &round));
        }
    }

    /// Returns what to charge for a poll that took `used` by the wall clock.
    #[cold]
    fn price_long_poll(
        &self,
        state: &mut State,
        task: &Runnable,
        used: Nanos,
        is_reported: bool,
    ) -> Nanos {
        let (workers, now) = (&self.workers, self.now.get());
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
        let cpu = state.watch.cpu_within(used, now);
        if workers.preempts() {
            state.watch.note_computation(cpu, cpu, now);
        }
        state.price(workers, cpu, used)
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
    next: Option<Loan>,
    left: u32,
    end: Batch,
}

impl<P: Poller> Polls<'_, P> {
    /// Polls one task, and returns whether another follows.
    #[inline(always)]
    fn poll_next(&mut self) -> bool {
        let Some(loan) = self.next.take() else {
            return false;
        };
        let receipt = self.poller.poll(loan, &self.scope);
        let lease = self.lease;
        // The clock is read once for each poll: this one's end is the next one's start.
        let now = lease.read_clock();
        lease.now.set(now);
        self.left -= 1;
        let mut state = lease.worker.lock();
        let Some(running) = state.running.take_if(|it| it.task.is_for(&receipt)) else {
            return self.come_back(state, receipt);
        };
        let (task, polled) = running.task.take_back(receipt);
        let used = now.saturating_sub(running.since);
        let is_due =
            self.left == 0 || lease.worker.signal.is_raised() || self.poller.wants_control();
        if is_due || lease.is_eventful.get() || !state.scheduler.may_relay(now) {
            return self.complete(state, task, used, polled, running.is_reported);
        }
        // Each arm is compiled for its constant, which takes a dozen branches off the poll path.
        let next = match polled {
            Polled::Yielded if self.poller.holds_back(&task) => {
                return self.complete(state, task, used, polled, false);
            }
            Polled::Yielded => {
                lease.is_draining.set(false);
                state.relay(task, used, Outcome::Yielded, now)
            }
            Polled::Blocked => state.relay(task, used, Outcome::Blocked, now),
            Polled::Complete => state.relay(task, used, Outcome::Finished, now),
        };
        let Some(mut task) = next else {
            return self.follow(lease.pick(state));
        };
        if task.account().last_poll() >= LONG_POLL as f32 {
            return self.prepare_anew(state, task);
        }
        match task.lend() {
            Ok((task, loan)) => {
                state.running = Some(Running::new(task, now));
                (lease.worker.backlog).store(state.scheduler.backlog(), Relaxed);
                lease.slot_end.set(None);
                self.next = Some(loan);
                true
            }
            Err(task) => self.prepare_anew(state, task),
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
        lease.ask_for_worker_if_at_home();
        (lease.workers).come_back(&lease.thread, receipt, lease.interrupted.take());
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
        state.record_piece(&mut task, used, false, now);
        state.record_poll(&mut task, used);
        if used >= lease.long_poll() {
            used = lease.price_long_poll(&mut state, &task, used, is_reported);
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
