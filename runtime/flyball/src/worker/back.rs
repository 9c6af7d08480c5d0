//! A worker's second queue, of tasks whose next poll is expected to be long.
//!
//! It has a scheduler of its own, under the same policies as the front's. The thread that has ended
//! one of its polls charges that and picks the next, so the front is not involved.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use flyball_control::Nanos;
use flyball_control::scheduler::{Entry, Outcome, Task};

use super::decisions::Forecast;
use super::detached::{Absent, Detached, Place};
use super::inbox::Reason;
use super::lease::Activity;
use super::placement::Regime;
use super::state::{BackQueue, State, new_scheduler};
use super::{Lease, Workers};
use crate::raw::current::Scope;
use crate::raw::{Loan, Runnable};
use crate::sys::poll_thread::{Standing, Times};
use crate::sys::sync::SpinGuard;

impl State {
    pub(super) fn back_backlog(&self) -> usize {
        self.back
            .as_ref()
            .map_or(0, |back| back.scheduler.backlog())
    }

    /// Queues a task whose home is this worker.
    pub(super) fn push_back(&mut self, workers: &Workers, task: Runnable, now: Nanos) {
        let (name, policies) = (workers.count() + self.index, &workers.config.policies);
        let new = || BackQueue {
            scheduler: new_scheduler(name, workers.round(), policies),
            eviction: None,
            last_poll: 0,
        };
        let back = &mut self.back.get_or_insert_with(|| new().into()).scheduler;
        if back.group(task.lane()).is_none() {
            let front = self.scheduler.group(task.lane());
            let queue = front.expect("a task's queue is open").for_back();
            queue.open_in(back, task.lane(), policies);
        }
        back.push(task, Entry::Woken, now);
        self.crew.note_long(now);
    }

    /// Has the back queue go on without its pick, which has been excused or is governed now.
    pub(super) fn release_back(&mut self, now: Nanos) {
        if let (Some(back), true) = (&mut self.back, self.crew.release_back()) {
            back.scheduler.abandon(now);
        }
    }

    /// Returns whether the CPU quota lets the back queue start a poll. If not, the queue pauses.
    pub(super) fn fits_quota(&mut self, workers: &Workers, now: Nanos) -> bool {
        let length = self.back.as_ref().map_or(0, |back| back.last_poll);
        let answer = workers.pacing.try_start(length, now);
        answer.map_err(|until| self.paused_until = until).is_ok()
    }

    /// Lists the poll of the back queue's pick, for a thread whose clocks stand at `reading`.
    fn begin_back_poll(&mut self, lease: &Lease, reading: Times) -> Option<Loan> {
        self.release_back(reading.wall);
        let task = self.back.as_mut()?.scheduler.pick(reading.wall)?;
        let Ok((task, loan)) = task.lend() else {
            unreachable!("a task that is in a poll stays with the front");
        };
        lease.group.set(task.info().group());
        let (thread, place) = (Arc::clone(&lease.thread), Place::Absent(reading.wall));
        let poll = Detached::new(task.reference(), thread, self.index, place, reading);
        lease.workers.detached.insert(&poll);
        let task = task.detach();
        self.crew.add_back(Absent { task, poll });
        Some(loan)
    }

    /// Charges the back queue's pick. Gives it back if it is to move to another worker.
    pub(super) fn end_back_poll(
        &mut self,
        workers: &Workers,
        task: Runnable,
        (used, outcome): (Nanos, Outcome),
        now: Nanos,
    ) -> Option<(usize, Runnable)> {
        let is_runnable = matches!(outcome, Outcome::Yielded | Outcome::Interrupted);
        let belongs = self.forecast(&task) == Forecast::Long
            && self.regime(workers, task.info().group(), now) == Regime::Beside;
        let back = self.back.as_mut().expect("it has picked the task");
        back.last_poll = used;
        let eviction = back.eviction.take().filter(|it| it.0 == task.info().id);
        let charged = match is_runnable {
            true if belongs && eviction.is_none() => Outcome::Yielded,
            true => Outcome::Withdrawn,
            false => outcome,
        };
        let task = back.scheduler.complete(task, used, charged, now)?;
        match eviction {
            _ if !is_runnable => self.settle(task, outcome, now),
            Some((_, worker)) => return Some((worker, task)),
            None => self.push(task, Entry::Woken, now),
        }
        None
    }

    /// Gives the front the waiting tasks that are misplaced, governed or forecast otherwise by now,
    /// and all of them if the worker has to do without a back thread.
    pub(super) fn recall(&mut self, workers: &Arc<Workers>, now: Nanos) {
        let mut unsure = std::mem::take(&mut self.unsure);
        let mut back = self.back.take();
        let is_alone = self.crew.is_alone(now);
        let mut is_wanted = |task: &Runnable, waits_as| {
            let regime = self.regime(workers, task.info().group(), now);
            is_alone
                || task.is_misplaced()
                || regime != Regime::Beside
                || self.forecast(task) != waits_as
        };
        let mut tasks = (back.as_mut()).map_or_else(Vec::new, |back| {
            (back.scheduler).withdraw(&mut |task| is_wanted(task, Forecast::Long), now)
        });
        for _ in 0..unsure.len() {
            let task = unsure.pop_front();
            match task
                .as_ref()
                .is_some_and(|it| is_wanted(it, Forecast::Unsure))
            {
                true => tasks.extend(task),
                false => unsure.extend(task),
            }
        }
        (self.back, self.unsure) = (back, unsure);
        self.is_staffing_due |= !tasks.is_empty();
        for task in tasks {
            self.adopt(workers, task, Entry::Woken, now);
        }
    }

    /// Tells the peers what waits here for a thread, and returns whether anything waits there.
    pub(super) fn publish_long_backlog(&self, workers: &Workers) -> bool {
        let worker = &workers.all[self.index];
        let own = self.back_backlog() + self.unsure.len();
        let before = worker.long_backlog.swap(own, Relaxed);
        if own != before {
            (workers.long_backlog).fetch_add(own.wrapping_sub(before), Relaxed);
        }
        (worker.is_back_free).store(self.crew.counted() == 0, Relaxed);
        workers.long_backlog.load(Relaxed) > own
    }
}

impl Lease {
    /// Polls the back queue's pick.
    pub(super) fn poll_beside<'a>(
        &'a self,
        mut state: SpinGuard<'a, State>,
        reading: Times,
        unlock: impl FnOnce(SpinGuard<'a, State>),
    ) {
        let workers = &self.workers;
        let mut loan = state.begin_back_poll(self, reading);
        let round = (state.back.as_mut()).and_then(|back| back.scheduler.take_round());
        state.note_round(round, reading.wall);
        state.publish_long_backlog(workers);
        unlock(state);
        if workers.has_long_backlog() {
            workers.staff_peer(self.index);
        }
        self.report_round(round);
        self.thread.set_standing(Standing::Patient);
        let scope = Scope::save();
        self.activity.set(Activity::Polling);
        workers.run_polls(|| {
            if let Some(loan) = loan.take() {
                let receipt = loan.poll(&scope);
                self.come_back(receipt);
            }
            false
        });
        self.activity.set(Activity::Maintaining);
    }

    /// Moves a task that waits for a thread on another worker to this one's back queue.
    pub(super) fn steal_long(&self) -> bool {
        let (workers, now) = (&self.workers, self.now.get());
        let mut victims = self.peers().filter(|it| it.long_backlog.load(Relaxed) > 0);
        let stolen = victims.find_map(|victim| {
            let (mut state, mut stolen) = (victim.lock(), Vec::new());
            (state.back.iter_mut()).for_each(|it| it.scheduler.steal(1, &mut stolen, now));
            let task = stolen.pop().or_else(|| state.unsure.pop_front());
            state.publish_long_backlog(workers);
            task
        });
        let Some(mut task) = stolen else {
            return false;
        };
        let mut state = self.worker.lock();
        let is_welcome = !state.closed && !task.is_misplaced() && {
            state.make_home(workers, &mut task);
            // Its old worker may not have heard yet that it is governed.
            state.regime(workers, task.info().group(), now) == Regime::Beside
        };
        if is_welcome {
            state.push_back(workers, task, now);
            state.publish_long_backlog(workers);
            drop(state);
            // For a moment the task was nowhere to be seen.
            workers.watchdog.note_activity();
        } else {
            drop(state);
            workers.send(self.index, task, Reason::Moved);
        }
        true
    }
}
