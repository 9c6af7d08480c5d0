//! A worker's loop: chores, a batch of polls, and rest when there is nothing to poll.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use flyball_control::scheduler::{Accounted, Outcome};
use flyball_control::{Nanos, nanos};

use super::core::Core;
use super::lock::Guard;
use super::seat::{Activity, Seat};
use super::stats::Polling;
use crate::raw::{Polled, Runnable, contain_panic};
use crate::threads::Hook;

/// A busy worker looks at I/O and at its peers this often. A look costs about a microsecond.
const CHORE_INTERVAL: Nanos = 50_000;

/// After a batch in which no task yielded, with at least [`LONG_QUEUE`] still waiting, what the
/// driver wakes would mostly wait behind those anyway. So it is turned this much less often.
const QUEUED_CHORE_INTERVAL: Nanos = 4 * CHORE_INTERVAL;
const LONG_QUEUE: usize = 4;

/// Chores also follow this many polls, since polls on a virtual clock may take no time.
const LONGEST_BATCH: u32 = 4096;

/// The longest that the driver's own tasks can put off its next turn.
const LONGEST_DRIVER_PAUSE: Nanos = 100_000_000;

/// A task whose last poll took this long is expected to keep its worker longer than it takes to
/// wake another.
const LONG_POLL: f32 = 50_000.0;

/// How the loop polls a task. A `block_on` puts its own future in the place of one of them.
pub(super) trait Poller {
    fn poll(&mut self, task: &mut Runnable) -> Polled;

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
pub(super) struct Tasks;

impl Poller for Tasks {
    #[inline(always)]
    fn poll(&mut self, task: &mut Runnable) -> Polled {
        task.poll()
    }
}

/// Why a batch ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Batch {
    /// Chores are due, or the poller wants control.
    Paused,
    /// There is nothing to poll.
    Empty,
    /// The worker has another thread, or has shut down.
    Unseated,
}

/// A poll that has ended and is still to be charged.
pub(super) struct Ended {
    pub(super) task: Runnable,
    pub(super) used: Nanos,
    pub(super) outcome: Outcome,
    pub(super) now: Nanos,
}

impl Seat {
    /// Runs the worker until this thread loses it.
    pub(super) fn run(&self) {
        while !self.shared.is_closing() {
            self.do_chores(false);
            match self.poll_batch(&mut Tasks) {
                Batch::Paused => {}
                Batch::Empty => self.rest(),
                Batch::Unseated => return,
            }
        }
    }

    /// Runs user code outside a task. Its panic goes to the caller of `block_on` if the worker
    /// has one, and otherwise no further.
    pub(super) fn guarded(&self, body: impl FnOnce()) {
        if self.shared.config.multi_thread {
            contain_panic(body)
        } else {
            body()
        }
    }

    /// Looks at I/O if that is due or `forced`, and fires timers.
    pub(super) fn do_chores(&self, forced: bool) {
        self.activity.set(Activity::Chores);
        self.expects_long_poll.set(false);
        let mut now = self.synchronise();
        if forced || now >= self.next_turn.get() || self.shared.clock.is_paused() {
            let is_queued =
                self.is_draining.take() && self.worker().backlog.load(Relaxed) >= LONG_QUEUE;
            self.next_turn.set(
                now + if is_queued {
                    QUEUED_CHORE_INTERVAL
                } else {
                    CHORE_INTERVAL
                },
            );
            if self.shared.driver().is_some() {
                self.turn_driver(now, forced);
                now = self.synchronise();
            }
            self.report_departed();
        }
        if self.worker().timers.not_before() <= now {
            self.guarded(|| self.worker().timers.fire(now));
        }
    }

    /// Delivers I/O events, unless another thread is doing so.
    pub(super) fn turn_driver(&self, now: Nanos, forced: bool) {
        let (Some(driver), Some(mut allowed_from)) =
            (self.shared.driver(), self.shared.driver_turn.try_lock())
        else {
            return;
        };
        // Shutdown releases the driver under this lock.
        if self.shared.is_closing()
            || now < *allowed_from && !forced && !self.shared.clock.is_paused()
        {
            return;
        }
        let mut own_tasks = Duration::ZERO;
        self.guarded(|| own_tasks = driver.turn());
        let was_allowed_from = std::mem::take(&mut *allowed_from);
        if !own_tasks.is_zero() {
            // The groups here get their weight times what the driver's tasks just had.
            let weight = self.worker().core.lock().scheduler.competing_weight();
            let pause = ((nanos(own_tasks) as f64 * weight) as Nanos).min(LONGEST_DRIVER_PAUSE);
            // A turn comes only between polls. What this one was late by comes off the next pause.
            let lateness = match was_allowed_from {
                0 => 0,
                due => now.saturating_sub(due),
            };
            *allowed_from = self.shared.clock.now() + pause.saturating_sub(lateness);
        }
    }

    /// Notes that the driver has just delivered its events.
    pub(super) fn defer_turn(&self) {
        self.next_turn.set(self.read_clock() + CHORE_INTERVAL);
    }

    pub(super) fn call_hook(&self, hook: Option<&Hook>) {
        if let Some(hook) = hook {
            self.guarded(|| hook());
        }
    }

    /// Polls tasks until chores are due or none is left.
    pub(super) fn poll_batch(&self, poller: &mut impl Poller) -> Batch {
        let (shared, worker) = (&self.shared, self.worker());
        let raised = worker.signal.is_raised() && worker.signal.lower();
        // The signal may have been for shutdown, which is not looked for again before a park.
        if raised && shared.is_closing() {
            return Batch::Unseated;
        }
        let mut core = worker.core.lock();
        if !self.is_valid() {
            return Batch::Unseated;
        }
        if raised {
            shared.open_inbox(self.index, &mut core, self.now.get());
        }
        // The first task is not charged for the chores.
        self.now.set(self.read_clock());
        let mut next = self.pick(core);
        if next.is_none() {
            return Batch::Empty;
        }
        if worker.backlog.load(Relaxed) > 0 {
            shared.wake_peer();
        }

        let mut batch = Batch::Paused;
        let mut polls_left = LONGEST_BATCH;
        self.activity.set(Activity::Polling);
        self.is_draining.set(true);
        shared.run_polls(|| {
            let Some(mut task) = next.take() else {
                return false;
            };
            let polled = poller.poll(&mut task);
            let mut ended = self.stop_timing(task, polled);
            let now = ended.now;

            let mut core = worker.core.lock();
            if !self.is_valid() {
                self.return_absent(core, ended);
                batch = Batch::Unseated;
                return false;
            }
            core.polling = None;
            core.record(&mut ended.task, ended.used, now);
            if core.eviction.is_some()
                || ended.outcome == Outcome::Yielded && poller.holds_back(&ended.task)
            {
                self.complete_specially(core, ended, poller);
                return false;
            }
            if matches!(ended.outcome, Outcome::Yielded | Outcome::Interrupted) {
                self.is_draining.set(false);
            }
            core.complete(ended.task, ended.used, ended.outcome, now);

            polls_left -= 1;
            // With nothing left to poll, the wait for I/O serves as the look at it.
            if now >= worker.timers.not_before()
                || now >= self.next_turn.get() && core.scheduler.runnable() > 0
                || polls_left == 0
                || worker.signal.is_raised()
                || poller.wants_control()
            {
                return false;
            }
            next = self.pick(core);
            if next.is_none() {
                batch = Batch::Empty;
            }
            next.is_some()
        });
        self.activity.set(Activity::Chores);
        self.expects_long_poll.set(false);
        if polls_left == 0 {
            self.next_turn.set(0);
        }
        batch
    }

    /// Takes the next task, and gets ready to poll it.
    #[inline(always)]
    fn pick(&self, mut core: Guard<'_, Core>) -> Option<Runnable> {
        let now = self.now.get();
        let picked = core.scheduler.pick(now);
        let backlog = core.scheduler.backlog();
        self.worker().backlog.store(backlog, Relaxed);
        let mut task = picked?;
        core.polling = Some(Polling {
            task: task.info().id,
            placement: *task.placement(),
            since: now,
        });
        if core.scheduler.has_round() {
            self.report_round(core);
        } else {
            drop(core);
        }

        self.slot_end.set(None);
        self.lane.set(task.info().lane);
        let expects_long_poll = task.account().last_poll() >= LONG_POLL;
        self.expects_long_poll.set(expects_long_poll);
        if expects_long_poll {
            self.shared.cover_for_long_poll(backlog);
        }
        Some(task)
    }

    #[cold]
    fn report_round(&self, mut core: Guard<'_, Core>) {
        let round = core.scheduler.take_round();
        core.stats.last_round = round;
        #[cfg(feature = "trace")]
        core.trace_round(self.now.get());
        drop(core);
        if let (Some(hook), Some(round)) = (&self.shared.config.on_round, round) {
            contain_panic(|| hook(self.index, &round));
        }
    }

    /// Reads the clock, once for each poll: this poll's end is the next one's start.
    #[inline(always)]
    pub(super) fn stop_timing(&self, task: Runnable, polled: Polled) -> Ended {
        let now = self.read_clock();
        let used = now
            .saturating_sub(self.now.replace(now))
            .saturating_sub(self.excused.take());
        let outcome = match (polled, self.interrupted.take()) {
            (Polled::Yielded, false) => Outcome::Yielded,
            (Polled::Yielded, true) => Outcome::Interrupted,
            (Polled::Blocked, _) => Outcome::Blocked,
            (Polled::Complete, _) => Outcome::Finished,
        };
        Ended {
            task,
            used,
            outcome,
            now,
        }
    }

    /// Ends a poll after which the task leaves the queue though it may be runnable: to move to
    /// another worker, or to wait with the poller.
    #[cold]
    fn complete_specially(
        &self,
        mut core: Guard<'_, Core>,
        ended: Ended,
        poller: &mut impl Poller,
    ) {
        let Ended {
            task,
            used,
            mut outcome,
            now,
        } = ended;
        let is_runnable = matches!(outcome, Outcome::Yielded | Outcome::Interrupted);
        let destination = core.eviction.take().filter(|&(id, _)| id == task.info().id);
        let leaves = is_runnable && (destination.is_some() || poller.holds_back(&task));
        if leaves {
            outcome = Outcome::Withdrawn;
        }
        let Some(task) = core.scheduler.complete(task, used, outcome, now) else {
            return;
        };
        match destination {
            _ if !leaves => core.settle(task, outcome, now),
            None => poller.keep(task),
            Some((_, worker)) => {
                drop(core);
                self.shared.send(worker, task);
            }
        }
    }

    /// Ends a poll that outlasted this thread's tenure. Its time is still charged to its task.
    #[cold]
    fn return_absent(&self, mut core: Guard<'_, Core>, ended: Ended) {
        let Ended {
            mut task,
            used,
            outcome,
            now,
        } = ended;
        if core.closed {
            drop(core);
            let unfinished = if outcome == Outcome::Finished {
                task.finish();
                None
            } else {
                Some(task)
            };
            return self.shared.graveyard.receive(unfinished);
        }
        let id = task.info().id;
        core.stats.relieved.retain(|poll| poll.task != id);
        core.record(&mut task, used, now);
        core.scheduler.charge_absent(&mut task, used, outcome, now);
        core.settle(task, outcome, now);
        drop(core);
        // Whoever has the worker now must see the task, and any timer that this poll set.
        self.worker().signal.raise();
    }

    /// Tells other workers of their tasks that ended here.
    pub(super) fn report_departed(&self) {
        if self.shared.workers.len() == 1 {
            return;
        }
        let mut departed = std::mem::take(&mut self.worker().core.lock().departed);
        if departed.is_empty() {
            return;
        }
        departed.sort_unstable_by_key(|(placement, _)| placement.registry);
        let mut tasks = departed.drain(..).peekable();
        while let Some(registry) = tasks.peek().map(|(placement, _)| placement.registry) {
            let mut core = self.shared.workers[usize::from(registry)].core.lock();
            while let Some((placement, task)) =
                tasks.next_if(|(placement, _)| placement.registry == registry)
            {
                core.strike_off(placement, task);
            }
        }
        drop(tasks);
        let mut core = self.worker().core.lock();
        if core.departed.is_empty() {
            core.departed = departed;
        }
    }
}
