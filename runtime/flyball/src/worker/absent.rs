//! Polls that run freely beside their worker: how they are charged, and how they end.

use std::sync::Arc;

use flyball_control::Nanos;
use flyball_control::scheduler::{Entry, Outcome};

use super::batch::outcome;
use super::decisions::LONG_POLL;
use super::detached::{Absent, Detached, Place, Record};
use super::inbox::Reason;
use super::placement::Regime;
use super::state::State;
use super::upkeep::LONGEST_HOLD;
use super::{Lease, Workers};
use crate::raw::{Runnable, review};
use crate::sys::poll_thread::{Times, Wait};

/// A poll that has lost the worker and is governed is charged this often, at most.
const FIRST_TENDING: Nanos = 1_000_000;

/// Later on it is charged at this fraction of its age.
const TENDINGS_PER_AGE: Nanos = 8;

/// What is left to do once polls have been collected and the worker is unlocked.
#[derive(Default)]
#[must_use]
pub(super) struct Aftermath {
    /// A task that the balance loop has moved, and where to.
    evicted: Option<(usize, Runnable)>,
    needs_front: bool,
    has_departed: bool,
}

impl State {
    /// Charges the running pick up to `reading`, and lets its poll go on beside the worker.
    pub(super) fn set_aside(
        &mut self,
        workers: &Workers,
        task: Runnable,
        poll: &Arc<Detached>,
        reading: Times,
        wait: Wait,
    ) {
        let (mut record, now) = (poll.lock(), reading.wall);
        let slice = record.measure(reading);
        record.add(slice.wall);
        record.place = Place::Absent(now.saturating_sub(slice.wall));
        record.restart_observation(reading);
        if wait == Wait::Thread {
            record.lock_wait = Some(workers.pulses.note_lock_wait());
        }
        let used = self.price(workers, slice.cpu, slice.wall);
        let task = self.scheduler.complete(task, used, Outcome::Relieved, now);
        let task = task.expect("a relieved task leaves the scheduler");
        self.plan_tending(workers, poll, &record, now);
        if record.returned.is_some() {
            self.next_tending = 0;
        }
        let poll = Arc::clone(poll);
        let is_announced = poll.is_announced();
        self.crew.add(Absent { task, poll }, is_announced);
    }

    fn plan_tending(&mut self, workers: &Workers, poll: &Detached, record: &Record, now: Nanos) {
        // With its clocks frozen, or on a virtual one, there is nothing to find without news.
        let is_moving = record.frozen.is_none() && !workers.clock.is_paused();
        if is_moving && self.regime(workers, poll.task.info().group(), now) != Regime::Beside {
            let share = now.saturating_sub(poll.began) / TENDINGS_PER_AGE;
            let due = now + share.clamp(FIRST_TENDING, LONGEST_HOLD);
            self.next_tending = self.next_tending.min(due);
        }
    }

    /// Ends the absent polls that have returned.
    pub(super) fn collect(&mut self, workers: &Workers, now: Nanos) -> Aftermath {
        let mut aftermath = Aftermath::default();
        while let Some((absent, is_back)) = self.crew.remove(|it| it.poll.has_returned()) {
            let Absent { mut task, poll } = absent;
            let mut record = poll.lock();
            let Times { cpu, wall } = record.measure(Times::default());
            record.add(wall);
            let outcome = self.end_poll(workers, &mut task, &poll, &mut record, now);
            let outcome = outcome.expect("a poll leaves its receipt as it returns");
            drop(record);
            if is_back {
                aftermath.evicted = self.end_back_poll(workers, task, (cpu, outcome), now);
            } else {
                self.scheduler.charge_absent(&mut task, cpu, outcome, now);
                match outcome {
                    // Like sleep, its absence banks no credit.
                    Outcome::Yielded | Outcome::Interrupted => self.push(task, Entry::Woken, now),
                    _ => self.settle(task, outcome, now),
                }
            }
            aftermath.needs_front = self.scheduler.runnable() + self.unsure.len() > 0
                || self.scheduler.next_release().is_some();
            aftermath.has_departed = !self.departed.is_empty();
        }
        aftermath
    }

    /// Takes the receipt of a detached poll that has returned, and counts the poll.
    pub(super) fn end_poll(
        &mut self,
        workers: &Workers,
        task: &mut Runnable,
        poll: &Arc<Detached>,
        record: &mut Record,
        now: Nanos,
    ) -> Option<Outcome> {
        let (receipt, interrupted) = record.returned.take()?;
        workers.detached.remove(poll);
        let is_sibling = |other: &Runnable| other.info().group() == task.info().group();
        let next = self.deferred.iter().position(is_sibling).unwrap_or(0);
        if let Some(deferred) = self.deferred.remove(next) {
            // Otherwise a task that has just woken would take the room again and again.
            self.scheduler.push_ahead(deferred);
        }
        if task.is_misplaced() {
            self.follow_rules_again();
        }
        if poll.task.is_cancelled() {
            // The review that the abort asked for could do nothing during the poll.
            review::request();
        }
        if workers.config.spares_the_worker() {
            if let Some(counted) = record.surprise {
                (self.crew).note_surprise(record.cpu.saturating_sub(counted), now);
            }
            self.learn(task, record.cpu >= LONG_POLL, record.has_taught, now);
        }
        self.record_piece(task, record.uncounted, false, now);
        self.record_poll(task, record.ran);
        let outcome = outcome(task.take_back(receipt), interrupted);
        self.sort_detached_poll(task, record.cpu, outcome);
        Some(outcome)
    }

    /// Notes a poll that loses the worker after it has computed for `cpu`.
    pub(super) fn note_surprise(
        &mut self,
        task: &Runnable,
        poll: &Detached,
        cpu: Nanos,
        now: Nanos,
    ) {
        let mut record = poll.lock();
        (record.surprise, record.has_taught) = (Some(cpu), cpu >= LONG_POLL);
        if record.has_taught {
            self.teach_site(task, true);
        }
        self.crew.note_long(now);
        self.crew.note_surprise(cpu, now);
    }

    /// Has a task wait until fewer polls are under way.
    pub(super) fn defer(&mut self, task: Runnable, now: Nanos) {
        self.deferred.push_back(task);
        self.next_tending = self.next_tending.min(now + LONGEST_HOLD);
    }

    /// Charges an absent poll up to `reading`. If it is computing and `can_stop`, takes it back into
    /// the scheduler and returns `true`.
    fn charge(
        &mut self,
        workers: &Workers,
        poll: &Arc<Detached>,
        reading: Times,
        can_stop: bool,
    ) -> bool {
        let (is_it, now) = (|it: &Absent| Arc::ptr_eq(&it.poll, poll), reading.wall);
        if self.crew.back().is_some_and(is_it) {
            self.release_back(now);
        }
        let Some(absent) = self.crew.get_mut(is_it) else {
            return false;
        };
        let mut record = poll.lock();
        let Times { cpu, wall } = record.measure(reading);
        record.add(wall);
        if cpu > 0 {
            (self.scheduler).charge_absent(&mut absent.task, cpu, Outcome::Relieved, now);
            record.lock_wait = None;
        }
        if !can_stop || cpu < LONG_POLL || record.frozen.is_some() {
            self.plan_tending(workers, poll, &record, now);
            return false;
        }
        record.place = Place::Queued;
        let (absent, _) = self.crew.remove(is_it).expect("it was listed just now");
        self.push(absent.task, Entry::Woken, now);
        true
    }
}

impl Lease {
    pub(super) fn see_to(&self, aftermath: Aftermath) {
        if aftermath.needs_front {
            self.workers.idle.tell(self.index);
        }
        if let Some((worker, task)) = aftermath.evicted {
            self.workers.send(worker, task, Reason::Moved);
        }
        if aftermath.has_departed {
            self.report_departed();
        }
    }

    /// Ends the absent polls that have returned, charges those that are governed, and gives the
    /// deferred tasks another try.
    #[cold]
    pub(super) fn tend(&self) {
        let (workers, now) = (&self.workers, self.now.get());
        let Some(mut state) = self.lock() else { return };
        state.next_tending = Nanos::MAX;
        let aftermath = state.collect(workers, now);
        for task in std::mem::take(&mut state.deferred) {
            state.push(task, Entry::Woken, now);
        }
        let polls = Vec::from_iter(state.crew.polls().map(|it| Arc::clone(&it.poll)));
        let with_regime =
            |poll: Arc<Detached>| (state.regime(workers, poll.task.info().group(), now), poll);
        let polls = Vec::from_iter(polls.into_iter().map(with_regime));
        state.is_staffing_due |= aftermath.needs_front;
        drop(state);
        self.see_to(Aftermath {
            needs_front: false,
            ..aftermath
        });
        for (regime, poll) in polls.iter().filter(|it| it.0 != Regime::Beside) {
            let reading = poll.thread.read(now);
            let can_stop = *regime == Regime::Sliced
                && !workers.clock.is_paused()
                && poll.lock().peek(reading).cpu >= LONG_POLL
                && workers.prepare(&poll.thread);
            let Some(mut state) = self.lock() else { return };
            if state.charge(workers, poll, reading, can_stop) {
                state.is_staffing_due = true;
                drop(state);
                poll.suspend(&poll.lock(), workers);
            }
        }
    }
}
