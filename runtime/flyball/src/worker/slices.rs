//! How a worker schedules and charges detached polls, slice by slice.

use std::collections::VecDeque;
use std::sync::Arc;

use flyball_control::scheduler::{Accounted, Entry, Outcome, Task};
use flyball_control::tuning::{LONG_POLL, MAX_BALANCE, SLICE};
use flyball_control::{Nanos, Pace, Process, nanos};

use super::batch::outcome;
use super::detached::{Detached, Place, Record, Times};
use super::inbox::Reason;
use super::state::State;
use super::upkeep::LONGEST_HOLD;
use super::{Lease, Workers};
use crate::raw::{Runnable, review};
use crate::sys::poll_thread::{Standing, Wait};
use crate::sys::sync::SpinGuard;

/// While a poll waits for another thread, suspended polls may run for at most this long, since
/// one of them may hold its lock. A longer wait is more likely for a channel.
const LONGEST_LOAN: Nanos = 20_000_000;

/// An absent poll is looked at after this long, and then at this fraction of its age.
const FIRST_TENDING: Nanos = 1_000_000;
const TENDINGS_PER_AGE: Nanos = 8;

/// A poll whose slice has ended, and whose thread runs on. For a few light polls, stopping it
/// would cost more than it saves.
pub(super) struct Loose {
    pub(super) poll: Arc<Detached>,
    since: Nanos,
    has_given_way: bool,
}

/// The tasks that are outside the scheduler, most since their polls go on there.
#[derive(Default)]
pub(super) struct Absent {
    polls: Vec<(Runnable, Arc<Detached>)>,
    /// Those that wait for their group to have fewer suspended polls.
    deferred: VecDeque<Runnable>,
    next_tending: Option<Nanos>,
}

impl Absent {
    pub(super) fn next_tending(&self) -> Nanos {
        self.next_tending.unwrap_or(Nanos::MAX)
    }

    pub(super) fn tend_soon(&mut self) {
        self.next_tending = Some(0);
    }

    pub(super) fn take_all(&mut self) -> impl Iterator<Item = Runnable> {
        (self.polls.drain(..).map(|(task, _)| task)).chain(self.deferred.drain(..))
    }

    fn push(
        &mut self,
        task: Runnable,
        poll: &Arc<Detached>,
        record: &Record,
        workers: &Workers,
        now: Nanos,
    ) {
        self.polls.push((task, Arc::clone(poll)));
        // With its clocks frozen, or on a virtual one, there is nothing to find without news.
        if let (Place::Absent(since), None, false) =
            (record.place, record.frozen, workers.clock.is_paused())
        {
            let delay =
                (now.saturating_sub(since) / TENDINGS_PER_AGE).clamp(FIRST_TENDING, LONGEST_HOLD);
            self.next_tending = Some(self.next_tending().min(now + delay));
        }
    }
}

impl Lease {
    /// Lets the detached poll that has been picked run for a slice, and watches for other work.
    pub(super) fn oversee(&self) {
        let (workers, start) = (&self.workers, self.now.get());
        let Some(mut state) = self.lock() else { return };
        let (mut task, _) = state.overseen.take().expect("the pick is detached");
        let poll = workers.detached.of_task(&task);
        if state.resume(&mut task, &poll, start) {
            let end = state.scheduler.slice_end(&mut task, start);
            let end = end
                .min(state.next_attention(start))
                .min(start + LONGEST_HOLD);
            state.overseen = Some((task, start));
            state.watch.keep_ticking(workers, start);
            drop(state);
            if workers.clock.is_paused() {
                let end = end.min(self.worker.timers.not_before());
                poll.thread.simulated.run_until(end.max(start + 1));
            } else {
                self.thread.set_standing(Standing::Prompt);
                poll.thread.set_standing(Standing::Patient);
                poll.thread.resume();
                self.wait_until(end);
                workers.watchdog.note_activity();
            }
            let Some(relocked) = self.lock() else { return };
            state = relocked;
            (task, _) = state.overseen.take().expect("only the holder ends a slice");
        }
        self.end_slice(state, task, &poll);
    }

    /// Charges the running pick, whose poll is detached, and finds the task its next place.
    pub(super) fn end_slice(
        &self,
        mut state: SpinGuard<'_, State>,
        mut task: Runnable,
        poll: &Arc<Detached>,
    ) {
        let (workers, now) = (&self.workers, self.synchronise());
        let eviction = state
            .eviction
            .take()
            .filter(|&(id, _)| id == task.info().id);
        let mut record = poll.lock();
        let slice = poll.measure(&mut record, now);
        let can_stop = record.frozen.is_none() && workers.preempts();
        let wait = if can_stop {
            find_wait(poll, &mut record, slice)
        } else {
            Wait::Other
        };

        if wait != Wait::Core && record.returned.is_none() {
            record.add(slice.wall);
            record.place = Place::Absent(now.saturating_sub(slice.wall));
            let used = state.price(workers, slice.cpu, slice.wall);
            let task = state.scheduler.complete(task, used, Outcome::Relieved, now);
            let task = task.expect("a relieved task leaves the scheduler");
            state.absent.push(task, poll, &record, workers, now);
            if wait == Wait::Thread {
                if workers.detached.any_queued() {
                    state.watch.alertness.note_lock_wait(now);
                }
                record.lock_wait = Some(workers.pulses.note_lock_wait());
                workers.detached.rouse_all();
            }
            return;
        }

        record.add(slice.cpu.max(slice.wall));
        state.watch.note_computation(slice.cpu, record.ran, now);
        if let Some(outcome) = state.end_poll(workers, &mut task, poll, &mut record, now) {
            if let Some(task) = state.scheduler.complete(task, slice.cpu, outcome, now) {
                state.settle(task, outcome, now);
            }
            return;
        }
        record.place = Place::Queued;
        state.record_piece(&mut task, std::mem::take(&mut record.uncounted), true, now);
        drop(record);
        let loose = Loose {
            poll: Arc::clone(poll),
            since: now,
            has_given_way: false,
        };
        let displaced = state.loose.replace(loose).map(|earlier| earlier.poll);
        let outcome = if eviction.is_some() {
            Outcome::Relieved
        } else {
            Outcome::Preempted
        };
        let evicted = state.scheduler.complete(task, slice.cpu, outcome, now);
        drop(state);
        self.suspend(displaced);
        if let (Some(task), Some((_, worker))) = (evicted, eviction) {
            workers.send(worker, task, Reason::Moved);
        }
    }

    /// Call without the worker's lock, since it gives the core to the poll's thread. The time is
    /// not the pick's.
    #[inline]
    pub(super) fn suspend(&self, poll: Option<Arc<Detached>>) {
        if let Some(poll) = poll {
            poll.suspend(&poll.lock(), &self.workers);
            poll.thread.let_stop();
            let now = self.read_clock();
            self.excuse(now.saturating_sub(self.now.replace(now)));
        }
    }
}

/// Asks the kernel what a poll waits for, once it has left a slice's worth of its time unused.
fn find_wait(poll: &Detached, record: &mut Record, slice: Times) -> Wait {
    record.unused = if 2 * slice.cpu < slice.wall {
        record.unused + slice.wall
    } else {
        0
    };
    if record.unused < SLICE {
        return Wait::Core;
    }
    record.unused = 0;
    poll.thread.waits_for()
}

impl State {
    /// What to charge the running pick for `wall` on the worker, of which it computed for `cpu`.
    ///
    /// Time off the CPU costs others their turn, so it counts, though not against a limit, and
    /// only up to the point at which the runtime should have gone on without the poll. Beyond that
    /// the process was most likely stopped.
    pub(super) fn price(&mut self, workers: &Workers, cpu: Nanos, wall: Nanos) -> Nanos {
        let grace = match workers.config.multi_thread {
            true => nanos(workers.config.stall_threshold).min(MAX_BALANCE),
            false => MAX_BALANCE,
        };
        let off_cpu = wall.saturating_sub(cpu).min(grace);
        self.scheduler.spare_limit(off_cpu);
        cpu + off_cpu
    }

    /// Returns the loose poll to be stopped, unless `next` is that poll, or is light and has not
    /// kept it waiting long.
    #[cold]
    pub(super) fn give_way(
        &mut self,
        next: Option<&Runnable>,
        now: Nanos,
    ) -> Option<Arc<Detached>> {
        let is_another =
            |loose: &Loose| next.is_none_or(|it| it.info().id != loose.poll.task.info().id);
        let mut loose = self.loose.take().filter(is_another)?;
        if !std::mem::replace(&mut loose.has_given_way, true) {
            self.counters.preemptions += 1;
            if let Some(queue) = self
                .scheduler
                .group(loose.poll.task.info().group() as usize)
            {
                queue.totals.preemptions += 1;
            }
        }
        let is_light = |task: &Runnable| {
            task.pace() != Pace::Long && !task.is_periodic() && !task.is_detached()
        };
        if next.is_some_and(is_light) && now < loose.since + SLICE {
            self.loose = Some(loose);
            return None;
        }
        Some(loose.poll)
    }

    /// Sets the pick aside if it may be long and its group is using up the threads, which would
    /// leave none to preempt another's polls. Otherwise gives it back.
    #[cold]
    pub(super) fn defer_if_crowded(
        &mut self,
        workers: &Workers,
        mut task: Runnable,
        now: Nanos,
    ) -> Option<Runnable> {
        let may_be_long = task.times().polls() == 0 || task.account().last_poll() > LONG_POLL;
        let is_exempt = task.is_detached() || task.is_ending() || task.is_periodic();
        if is_exempt
            || !may_be_long
            || !workers
                .detached
                .is_crowded_by(task.info().group(), &workers.config)
        {
            return Some(task);
        }
        self.scheduler.abandon(now);
        self.absent.deferred.push_back(task);
        self.absent.next_tending = Some(self.absent.next_tending().min(now + LONGEST_HOLD));
        None
    }

    /// Begins a slice, and returns whether there is anything to wait for.
    fn resume(&mut self, task: &mut Runnable, poll: &Detached, now: Nanos) -> bool {
        let mut record = poll.lock();
        debug_assert_eq!(record.place, Place::Queued);
        (record.place, record.worker) = (Place::Overseen, self.index);
        let meanwhile = poll.peek(&record, now);
        record.seen.wall += meanwhile.wall;
        // It has run on before it stopped, or has borrowed time. A little goes with the slice.
        if meanwhile.cpu >= SLICE {
            record.seen.cpu += meanwhile.cpu;
            record.add(meanwhile.cpu);
            (self.scheduler).charge_absent(task, meanwhile.cpu, Outcome::Relieved, now);
        }
        record.frozen.is_none()
    }

    /// Takes the receipt of a poll that has returned, and counts the poll.
    fn end_poll(
        &mut self,
        workers: &Workers,
        task: &mut Runnable,
        poll: &Arc<Detached>,
        record: &mut Record,
        now: Nanos,
    ) -> Option<Outcome> {
        let (receipt, interrupted) = record.returned.take()?;
        workers.detached.remove(poll);
        if let Some(deferred) = self.absent.deferred.pop_front() {
            self.scheduler.push(deferred, Entry::Moved, now);
        }
        if task.is_misplaced() {
            self.follow_rules_again();
        }
        if poll.task.is_cancelled() {
            // The review that the abort asked for could do nothing during the poll.
            review::request();
        }
        self.record_piece(task, record.uncounted, false, now);
        self.record_poll(task, record.ran);
        Some(outcome(task.take_back(receipt), interrupted))
    }

    #[inline]
    pub(super) fn tend_absent_if_due(&mut self, workers: &Workers, now: Nanos) {
        if self
            .absent
            .next_tending
            .take_if(|due| now >= *due)
            .is_some()
        {
            for (task, poll) in std::mem::take(&mut self.absent.polls) {
                self.tend(workers, task, &poll, now);
            }
            for task in std::mem::take(&mut self.absent.deferred) {
                self.scheduler.push(task, Entry::Woken, now);
            }
        }
    }

    /// Charges an absent poll for its CPU time. Ends it if it has returned, and takes it back into
    /// the scheduler if it is computing.
    #[cold]
    fn tend(&mut self, workers: &Workers, mut task: Runnable, poll: &Arc<Detached>, now: Nanos) {
        let mut record = poll.lock();
        let Times { cpu, wall } = poll.measure(&mut record, now);
        record.add(wall);
        if let Some(outcome) = self.end_poll(workers, &mut task, poll, &mut record, now) {
            self.scheduler.charge_absent(&mut task, cpu, outcome, now);
            return match outcome {
                // Like sleep, its absence banks no credit.
                Outcome::Yielded | Outcome::Interrupted => {
                    self.scheduler.push(task, Entry::Woken, now)
                }
                _ => self.settle(task, outcome, now),
            };
        }
        if cpu > 0 {
            (self.scheduler).charge_absent(&mut task, cpu, Outcome::Relieved, now);
        }
        if cpu > 0 || matches!(record.place, Place::Absent(since) if now > since + LONGEST_LOAN) {
            record.lock_wait = None;
        }
        if cpu >= SLICE
            && record.frozen.is_none()
            && !workers.clock.is_paused()
            && workers.prepare(&poll.thread)
        {
            record.place = Place::Queued;
            poll.suspend(&record, workers);
            self.scheduler.push(task, Entry::Woken, now);
        } else {
            self.absent.push(task, poll, &record, workers, now);
        }
    }
}
