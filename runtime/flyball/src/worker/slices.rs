//! How a worker schedules and charges governed polls, slice by slice.

use std::sync::Arc;

use flyball_control::scheduler::{Outcome, Task};
use flyball_control::tuning::{MAX_BALANCE, SLICE};
use flyball_control::{Nanos, Pace, Process, nanos};

use super::decisions::LONG_POLL;
use super::detached::{Detached, Place, Record};
use super::inbox::Reason;
use super::placement::Regime;
use super::state::State;
use super::upkeep::LONGEST_HOLD;
use super::{Lease, Workers};
use crate::raw::Runnable;
use crate::sys::poll_thread::{Standing, Times, Wait};

/// A poll whose slice has ended, and whose thread has not been stopped yet. For a few light polls,
/// that would cost more than it saves.
pub(super) struct Unstopped {
    poll: Arc<Detached>,
    since: Nanos,
    has_given_way: bool,
}

impl Lease {
    /// Lets the detached poll that has been picked run for a slice, and watches for other work.
    pub(super) fn oversee(&self) {
        let (workers, start) = (&self.workers, self.now.get());
        let of_pick = |(task, _): &(Runnable, _)| workers.detached.of_task(task);
        let Some(poll) = self.lock().and_then(|it| it.overseen.as_ref().map(of_pick)) else {
            return;
        };
        let reading = poll.thread.read(start);
        let Some(mut state) = self.lock() else { return };
        let (mut task, _) = state.overseen.take().expect("only the holder ends a slice");
        let regime = match state.regime(workers, task.info().group(), start) {
            // Polls that are governed no more are let go only as the crew has room for them.
            Regime::Beside if !poll.is_announced() && !state.crew.has_slot() => Regime::Sliced,
            regime => regime,
        };
        let end = state.resume(&mut task, &poll, reading).then(|| {
            let end = state.scheduler.slice_end(&mut task, start);
            (end.min(state.next_attention(start))).min(start + LONGEST_HOLD)
        });
        state.overseen = Some((task, start));
        state.crew.note_long(start);
        drop(state);
        match end {
            Some(end) if workers.clock.is_paused() => {
                let end = end.min(self.worker.timers.not_before());
                poll.thread.simulated.run_until(end.max(start + 1));
            }
            Some(end) => {
                self.thread.set_standing(Standing::Prompt);
                if regime == Regime::Sliced {
                    poll.thread.set_standing(Standing::Patient);
                }
                poll.thread.resume();
                self.wait_until(end);
                workers.watchdog.note_activity();
            }
            None => {}
        }
        self.end_slice(&poll, regime);
    }

    /// Charges the pick that is overseen, and finds the task its next place.
    pub(super) fn end_slice(&self, poll: &Arc<Detached>, regime: Regime) {
        let (workers, now) = (&self.workers, self.synchronise());
        let reading = poll.thread.read(now);
        let is_frozen = poll.lock().frozen.is_some();
        let wait = match regime == Regime::Sliced && !is_frozen && workers.prepare(&poll.thread) {
            true => find_wait(poll, reading),
            false => Wait::Other,
        };

        let Some(mut state) = self.lock() else { return };
        let (mut task, _) = state.overseen.take().expect("only the holder ends a slice");
        let eviction = state.eviction.take().filter(|it| it.0 == task.info().id);
        if wait != Wait::Core && !poll.has_returned() {
            state.set_aside(workers, task, poll, reading, wait);
            drop(state);
            if wait == Wait::Thread {
                workers.detached.rouse_all();
            }
            return;
        }

        let mut record = poll.lock();
        let slice = record.measure(reading);
        record.add(slice.cpu.max(slice.wall));
        if let Some(outcome) = state.end_poll(workers, &mut task, poll, &mut record, now) {
            if let Some(task) = state.scheduler.complete(task, slice.cpu, outcome, now) {
                state.settle(task, outcome, now);
            }
            return;
        }
        if record.cpu >= LONG_POLL && !std::mem::replace(&mut record.has_taught, true) {
            state.teach_site(&task, true);
        }
        record.place = Place::Queued;
        state.record_piece(&mut task, std::mem::take(&mut record.uncounted), true, now);
        drop(record);
        let unstopped = Unstopped {
            poll: Arc::clone(poll),
            since: now,
            has_given_way: false,
        };
        let displaced = state.unstopped.replace(unstopped).map(|it| it.poll);
        let outcome = eviction.map_or(Outcome::Preempted, |_| Outcome::Relieved);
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
fn find_wait(poll: &Detached, reading: Times) -> Wait {
    let is_suspect = |record: &mut Record| {
        let Times { cpu, wall } = record.peek(reading);
        let unused = std::mem::take(&mut record.unused) + wall;
        if 2 * cpu < wall && unused < SLICE {
            record.unused = unused;
        }
        2 * cpu < wall && unused >= SLICE
    };
    let is_suspect = is_suspect(&mut poll.lock());
    match is_suspect {
        true => poll.thread.waits_for(),
        false => Wait::Core,
    }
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

    pub(super) fn count_preemption(&mut self, group: u32) {
        self.counters.preemptions += 1;
        if let Some(queue) = self.scheduler.group(group as usize) {
            queue.totals.preemptions += 1;
        }
    }

    /// Returns the unstopped poll to be stopped, unless `next` is that poll, or is light and has
    /// not kept it waiting long.
    #[cold]
    pub(super) fn give_way(
        &mut self,
        next: Option<&Runnable>,
        now: Nanos,
    ) -> Option<Arc<Detached>> {
        let is_another =
            |it: &Unstopped| next.is_none_or(|next| next.info().id != it.poll.task.info().id);
        let mut unstopped = self.unstopped.take().filter(is_another)?;
        if !std::mem::replace(&mut unstopped.has_given_way, true) {
            self.count_preemption(unstopped.poll.task.info().group());
        }
        let is_light = |task: &Runnable| {
            task.pace() != Pace::Long && !task.is_periodic() && !task.is_detached()
        };
        if next.is_some_and(is_light) && now < unstopped.since + SLICE {
            self.unstopped = Some(unstopped);
            return None;
        }
        Some(unstopped.poll)
    }

    /// Begins a slice, and returns whether there is anything to wait for.
    fn resume(&mut self, task: &mut Runnable, poll: &Detached, reading: Times) -> bool {
        let mut record = poll.lock();
        debug_assert_eq!(record.place, Place::Queued);
        (record.place, record.worker) = (Place::Overseen, self.index);
        let meanwhile = record.peek(reading);
        // It has run on before it stopped, or has borrowed time. A little goes with the slice.
        if meanwhile.cpu >= SLICE {
            record.measure(reading);
            record.add(meanwhile.cpu);
            (self.scheduler).charge_absent(task, meanwhile.cpu, Outcome::Relieved, reading.wall);
        } else {
            record.seen.wall += meanwhile.wall;
        }
        record.frozen.is_none()
    }
}
