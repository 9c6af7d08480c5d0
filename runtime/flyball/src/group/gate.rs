//! What `admit` keeps for one group on one worker.

use std::ops::RangeInclusive;
use std::time::Duration;

use flyball_control::Nanos;
use flyball_control::admission::{Queue, Refusal, Regulator};
use flyball_control::scheduler::Occupancy;

use crate::raw::Runnable;

/// With ten times this much patience, a request that is admitted is still answered in 100 ms.
pub(crate) const DEFAULT_TARGET_WAIT: Duration = Duration::from_millis(10);

/// A shorter target is within the noise of a machine, and a longer one outlasts any client.
pub(crate) const TARGET_WAITS: RangeInclusive<Duration> =
    Duration::from_micros(100)..=Duration::from_secs(10);

/// The schedulers in which a group's tasks can wait for one worker: its two, and a `LocalSet`'s.
const QUEUES: usize = 3;

/// A task that has had this much time and has never asked to be admitted is background work.
const BACKGROUND_TIME: Nanos = 50_000_000;

/// Counting background work meets every waiting task, so it is done only this often.
const CENSUS_INTERVAL: Nanos = 100_000_000;

/// A group's runnable tasks on one worker.
pub(crate) struct Backlog {
    pub(crate) queues: [Occupancy; QUEUES],
    /// Those that are in no scheduler, and wait for a thread.
    pub(crate) set_aside: usize,
    /// Whether the caller of `admit` is one of them all.
    pub(crate) has_caller: bool,
}

#[derive(Default)]
pub(crate) struct Gate {
    regulator: Regulator,
    /// Each queue's idle time as of the last request.
    idle: [Nanos; QUEUES],
    background: usize,
    next_census: Nanos,
}

/// No refusal would make such a task go away, so it must not be a reason for any.
pub(crate) fn is_background(task: &Runnable) -> bool {
    task.times().total() >= BACKGROUND_TIME && !task.has_asked_for_admission()
}

impl Gate {
    pub(crate) fn needs_census(&self, now: Nanos) -> bool {
        now >= self.next_census
    }

    pub(crate) fn note_census(&mut self, background: usize, now: Nanos) {
        (self.background, self.next_census) = (background, now + CENSUS_INTERVAL);
    }

    pub(crate) fn decide(
        &mut self,
        backlog: &Backlog,
        target: Nanos,
        now: Nanos,
    ) -> Result<(), Refusal> {
        let queues = backlog.queues;
        let before = std::mem::replace(&mut self.idle, queues.map(|queue| queue.idle));
        let spells = (queues.iter().zip(before)).map(|(it, idle)| it.idle.saturating_sub(idle));
        let tasks = backlog.set_aside + queues.iter().map(|queue| queue.tasks).sum::<usize>();
        let queue = Queue {
            waiting: tasks.saturating_sub(self.background + usize::from(backlog.has_caller)),
            idle: spells.min().filter(|_| backlog.set_aside == 0).unwrap_or(0),
        };
        self.regulator.decide(queue, target, now)
    }
}
