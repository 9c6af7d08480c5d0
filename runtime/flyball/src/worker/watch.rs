//! What the watchdog does to the workers. None of it waits for a worker's lock or runs user code.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use flyball_control::tuning::SLICE;
use flyball_control::{Nanos, nanos};

use super::decisions::{Front, LONG_POLL, Observation};
use super::detached::{Detached, Place};
use super::placement::Regime;
use super::state::{Finding, State};
use super::{Stall, Worker, Workers};
use crate::raw::review;
use crate::sys::poll_thread::{PollThread, Standing, Wait};
use crate::sys::sync::SpinGuard;

/// A poll that has had less than one part in this many of a core may be blocked.
const IDLE_BELOW: Nanos = 8;

/// While a poll waits for another thread, suspended polls may run for at most this long, since
/// one of them may hold its lock. A longer wait is more likely for a channel.
const LONGEST_LOAN: Nanos = 20_000_000;

/// The kernel may leave a thread that wakes behind one that computes, and reconsiders only at its
/// next tick or wake. So the watchdog wakes this often while a deadline may be waiting for that.
const PROD: Nanos = 4 * SLICE;

impl Workers {
    /// Whether every worker is parked, and the watchdog has nothing else to see to.
    pub(crate) fn are_at_rest(&self) -> bool {
        self.are_at_rest_with(self.all.iter().map(|worker| &**worker))
    }

    pub(super) fn are_at_rest_with<'a>(
        &self,
        mut parked: impl Iterator<Item = &'a Worker>,
    ) -> bool {
        parked.all(|worker| worker.signal.is_parked())
            && !self.has_long_backlog()
            && self.detached.are_all_announced()
            && !self.threads.is_short()
    }

    /// Once polls compute on threads of their own, the watchdog may share a core with one.
    pub(crate) fn watchdog_standing(&self) -> Standing {
        match self.has_long_polls.load(Relaxed) {
            true => Standing::Urgent,
            false => Standing::Ordinary,
        }
    }

    /// Has long and stalled polls lose their workers. Returns how soon another look is due.
    pub(crate) fn check_polls(self: &Arc<Self>, now: Nanos, stalls: &mut Vec<Stall>) -> Nanos {
        let mut has_lock_wait = false;
        for poll in self.detached.all() {
            has_lock_wait |= self.observe(&poll, now, stalls);
        }
        if has_lock_wait || self.pulses.is_any_worker_late() {
            self.detached.rouse_all();
        }
        let mut has_long_polls = false;
        let check = |index| self.check_worker(index, now, stalls, &mut has_long_polls);
        let next_look = (0..self.all.len()).filter_map(check).min();
        self.has_long_polls.store(has_long_polls, Relaxed);
        if has_long_polls && !self.clock.is_paused() {
            self.pacing.follow();
            self.pacing.note_use(now);
        }
        next_look.unwrap_or(Nanos::MAX)
    }

    /// Finds out whether an absent poll computes. Returns whether it has begun to wait for a lock.
    fn observe(&self, poll: &Detached, now: Nanos, stalls: &mut Vec<Stall>) -> bool {
        let Some(record) = poll.try_lock() else {
            return false;
        };
        let (before, idle) = (record.observed, record.idle);
        let is_due = now >= before.wall + nanos(self.watchdog.tick) / 2;
        if !matches!(record.place, Place::Absent(_)) || record.frozen.is_some() || !is_due {
            return false;
        }
        drop(record);
        let reading = poll.thread.read(now);
        let progress = reading.since(before);
        let wait = match idle {
            Some((_, wait)) if progress.cpu == 0 => wait,
            _ if progress.cpu * IDLE_BELOW < progress.wall || !PollThread::IS_MEASURED => {
                poll.thread.waits_for()
            }
            _ => Wait::Core,
        };
        let Some(mut record) = poll.try_lock().filter(|it| it.frozen.is_none()) else {
            return false;
        };
        let since = idle.map_or(before.wall, |(since, _)| since);
        (record.observed, record.idle) = (reading, (wait != Wait::Core).then_some((since, wait)));
        let is_stall = wait != Wait::Core && now - since >= nanos(self.config.stall_threshold);
        if is_stall && !poll.is_announced() && !std::mem::replace(&mut record.is_reported, true) {
            stalls.push(self.note_stall(record.worker, &poll.task, now - since));
        }
        let had_lock_wait = record.lock_wait.take().is_some();
        if wait == Wait::Thread && now < since + LONGEST_LOAN {
            record.lock_wait = Some(self.pulses.note_lock_wait());
        }
        record.lock_wait.is_some() && !had_lock_wait
    }

    fn check_worker(
        self: &Arc<Self>,
        index: usize,
        now: Nanos,
        stalls: &mut Vec<Stall>,
        has_long_polls: &mut bool,
    ) -> Option<Nanos> {
        let worker = &*self.all[index];
        let (mut state, mut next_look) = self.check_front(worker, now, stalls)?;
        let is_slicing = state.overseen.is_some() || state.unstopped.is_some();
        if is_slicing && self.claims.has_deadlines(now) {
            next_look = next_look.min(PROD);
        }

        if state.crew.has_company(now) && self.config.spares_the_worker() {
            *has_long_polls = true;
        }
        let had_slot = state.crew.has_slot();
        state.crew.observe(|absent| {
            let record = absent.poll.try_lock()?;
            Some(Observation {
                cpu: record.cpu + record.observed.cpu.saturating_sub(record.seen.cpu),
                idle_since: record.idle.map(|(since, _)| since),
            })
        });
        let work = state.work(self, now);
        if (state.crew).review(work, nanos(self.config.stall_threshold), now) {
            review::request();
        }
        let holds_work = state.crew.polls().next().is_some() || state.back_backlog() > 0;
        let needs_front = holds_work && state.reviewed != review::requests()
            || work.has_unsure && !had_slot && state.crew.has_slot();
        let is_held_up = (state.running.as_ref()).is_some_and(|it| now >= it.since + SLICE);
        if work.front == Front::Overdue && state.crew.call_is_new(work) {
            next_look = next_look.min(PROD / 2);
        }
        self.call_thread(state);
        if needs_front {
            worker.signal.raise();
        }
        if is_held_up {
            self.cover(index, true, now);
        }
        Some(next_look)
    }

    /// Marks the front's poll if it should lose the worker. Returns how soon it may come to that.
    fn check_front<'a>(
        &self,
        worker: &'a Worker,
        now: Nanos,
        stalls: &mut Vec<Stall>,
    ) -> Option<(SpinGuard<'a, State>, Nanos)> {
        let threshold = nanos(self.config.stall_threshold);
        let mut state = worker.state.lock_soon()?;
        let running = (state.running.as_ref()).filter(|it| it.blocking_since.is_none());
        let Some((since, group)) = running.map(|it| (it.since, it.task.info().group())) else {
            return Some((state, Nanos::MAX));
        };
        let (age, regime) = (now.saturating_sub(since), state.regime(self, group, now));
        let patience = threshold.min(match regime {
            Regime::InPlace => threshold,
            Regime::Beside => state.crew.patience(now) + state.allowance(since),
            Regime::Sliced => state.crew.patience(now),
        });
        if age < patience {
            // A look at the end of every poll's patience would cost a busy worker dearly.
            let due = if age < SLICE { threshold } else { patience };
            return Some((state, due - age));
        }

        let holder = state.holder().clone();
        drop(state);
        let cpu = holder.cpu_since(since, holder.thread.read(now));
        let mut state = worker.state.lock_soon()?;
        let is_computing = cpu >= LONG_POLL.min(patience / 2 + SLICE) && regime != Regime::InPlace;
        let has_room = self.detached.has_room(false, &self.config)
            && (regime == Regime::Sliced || state.crew.has_slot());
        let (index, State { running, .. }) = (state.index, &mut *state);
        let Some(running) = running.as_mut().filter(|it| it.since == since) else {
            return Some((state, threshold));
        };
        if !is_computing && age < threshold {
            let due = if 2 * cpu > age {
                SLICE
            } else {
                threshold - age
            };
            return Some((state, due));
        }
        let is_stall = age >= threshold && !(is_computing && has_room);
        if is_stall && !std::mem::replace(&mut running.is_reported, true) {
            stalls.push(self.note_stall(index, &running.task.reference(), age));
        }
        state.finding = running.mark_overdue(Finding {
            cpu,
            is_computing,
            will_be_sliced: is_computing && regime == Regime::Sliced,
        });
        Some((state, Nanos::MAX))
    }
}
