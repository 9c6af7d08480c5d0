//! What the watchdog does to the workers. None of it waits for a worker's lock or runs user code.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use flyball_control::tuning::SLICE;
use flyball_control::{Nanos, nanos};

use super::detached::Place;
use super::hand_over::ALERTING_POLL;
use super::{Stall, Workers};
use crate::sys::signal::Signal;
use crate::sys::sync::{AtomicBool, keep_order};

/// Lets the watchdog sleep for as long as every worker does.
pub(crate) struct WatchdogBell {
    pub(crate) signal: Signal,
    asleep: AtomicBool,
    /// Whether a worker has woken since the last tick. While that goes on the watchdog stays up,
    /// which saves each of those wakes a system call.
    active: std::sync::atomic::AtomicBool,
}

impl WatchdogBell {
    pub(super) fn new() -> Self {
        Self {
            signal: Signal::new(None),
            asleep: AtomicBool::new(false),
            active: false.into(),
        }
    }

    /// Called after whatever ends the runtime's rest.
    pub(crate) fn note_activity(&self) {
        if !self.active.load(Relaxed) {
            self.active.store(true, Relaxed);
        }
        keep_order();
        if self.asleep.load(SeqCst) && self.asleep.swap(false, SeqCst) {
            self.signal.raise();
        }
    }

    /// Sleeps if the runtime is at rest, and returns whether it was.
    pub(crate) fn sleep_if(&self, is_at_rest: impl Fn() -> bool) -> bool {
        if self.active.swap(false, Relaxed) || !is_at_rest() {
            return false;
        }
        // A worker that wakes either sees this flag, or is seen by the second look.
        self.asleep.store(true, SeqCst);
        keep_order();
        if is_at_rest() {
            self.signal.park(None);
        }
        self.asleep.store(false, SeqCst);
        true
    }
}

impl Workers {
    /// Whether every worker is parked, and no poll could become a stall.
    pub(crate) fn are_parked(&self) -> bool {
        self.all.iter().all(|worker| worker.signal.is_parked())
            && (self.detached.all().iter()).all(|poll| poll.is_announced.load(Relaxed))
    }

    /// Has long polls preempted and stalled ones relieved. Returns how soon a poll would stall.
    pub(crate) fn check_polls(self: &Arc<Self>, now: Nanos, stalls: &mut Vec<Stall>) -> Nanos {
        let threshold = nanos(self.config.stall_threshold);
        if self.pulses.is_any_worker_late() {
            self.detached.rouse_all();
        }
        let running = (0..self.all.len()).filter_map(|index| self.check_worker(index, now, stalls));
        let mut soonest = running.min().unwrap_or(Nanos::MAX);
        for poll in self.detached.all() {
            let Some(mut record) = poll.try_lock() else {
                continue;
            };
            let is_excused =
                record.is_reported || record.frozen.is_some() || poll.is_announced.load(Relaxed);
            if let (Place::Absent(since), false) = (record.place, is_excused) {
                let age = now.saturating_sub(since);
                if age < threshold {
                    soonest = soonest.min(threshold - age);
                } else {
                    record.is_reported = true;
                    stalls.push(self.note_stall(record.worker, &poll.task, age));
                }
            }
        }
        soonest
    }

    fn check_worker(
        self: &Arc<Self>,
        index: usize,
        now: Nanos,
        stalls: &mut Vec<Stall>,
    ) -> Option<Nanos> {
        let threshold = nanos(self.config.stall_threshold);
        let state = &mut *self.all[index].state.lock_soon()?;
        let running = state.running.as_mut()?;
        let (age, is_announced) = (
            now.saturating_sub(running.since),
            running.blocking_since.is_some(),
        );
        if age < SLICE.min(threshold) {
            return Some(threshold - age);
        }
        self.cover(index, true, now);
        let has_room = self.detached.has_room(is_announced, &self.config);
        let cpu = if has_room && self.preempts() {
            state.watch.cpu_within(age, now)
        } else {
            0
        };
        state.watch.note_computation(cpu, cpu, now);
        if cpu < ALERTING_POLL.min(threshold) && !is_announced {
            if age < threshold {
                return Some(threshold - age);
            }
            if !std::mem::replace(&mut running.is_reported, true) {
                stalls.push(self.note_stall(index, &running.task.reference(), age));
            }
        }
        if has_room {
            running.is_overdue = !is_announced;
            self.call_standby(state, 0, now);
        }
        None
    }
}
