//! What the watchdog does to the workers. None of it waits for a worker's lock or runs user code.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use flyball_control::tuning::SLICE;
use flyball_control::{Nanos, nanos};

use super::alertness::ALERTING_POLL;
use super::detached::Place;
use super::{Stall, Worker, Workers};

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
            && (self.detached.all().iter()).all(|poll| poll.is_announced.load(Relaxed))
            && !self.threads.is_short()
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
