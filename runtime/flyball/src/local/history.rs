//! Which local tasks are likely to poll for long.
//!
//! A local poll can be neither stopped nor moved, so the only way to keep light tasks quick is to
//! run them first. Until a set has seen a long poll, its tasks run in the order of their wakes.

use flyball_control::tuning::LONG_POLL;
use flyball_control::{Nanos, Pace};

/// A long poll counts twice as much as a short one, so a task that alternates is taken as heavy.
const LONG_POLL_WEIGHT: u8 = 2;

/// One long poll may be a page fault or an interrupt. Two close together are a habit.
const HEAVY: u8 = LONG_POLL_WEIGHT + 1;

/// A heavy task that turns light is trusted again after this many short polls.
const MOST_SUSPICION: u8 = 2 * LONG_POLL_WEIGHT;

/// A connection's first poll finds no request yet, so its second is the first that tells anything.
const UNTOLD_POLLS: u64 = 2;

/// After a new task's long poll, other new tasks wait behind the known light ones for this long.
const WARINESS: Nanos = 1_000_000_000;

/// What one task's recent polls say of it.
#[derive(Clone, Copy, Default)]
pub(super) struct TaskHistory {
    suspicion: u8,
}

/// What the first polls of a set's tasks say of the next new one.
#[derive(Default)]
pub(super) struct SetHistory {
    wary_until: Nanos,
}

pub(super) fn is_long(used: Nanos) -> bool {
    used > LONG_POLL as Nanos
}

impl SetHistory {
    /// Notes a poll of a task that had `polls` before it.
    pub(super) fn note(&mut self, task: &mut TaskHistory, polls: u64, used: Nanos, now: Nanos) {
        if !is_long(used) {
            task.suspicion = task.suspicion.saturating_sub(1);
            return;
        }
        task.suspicion = MOST_SUSPICION.min(task.suspicion + LONG_POLL_WEIGHT);
        if polls < UNTOLD_POLLS {
            self.wary_until = now + WARINESS;
        }
    }

    pub(super) fn pace(&self, task: TaskHistory, polls: u64, now: Nanos) -> Pace {
        match task.suspicion {
            HEAVY.. => Pace::Long,
            1.. => Pace::New,
            0 if polls < UNTOLD_POLLS && now < self.wary_until => Pace::New,
            0 => Pace::Short,
        }
    }
}
