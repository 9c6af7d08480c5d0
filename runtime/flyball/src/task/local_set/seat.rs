//! What a `LocalSet` has from the runtime that polls it: a queue, a clock and a timer.

use std::cell::Cell;
use std::sync::Arc;
use std::task::Waker;

use flyball_control::Nanos;
use flyball_control::policies::Cascade;

use crate::group::{GroupSettings, GroupState, GroupTable};
use crate::local::{Queue, SharedQueue};
use crate::sys::clock::{self, Clock, Stopwatch};
use crate::sys::mutex::Mutex;
use crate::timers::{TimerKey, Timers};
use crate::worker::Workers;

/// Outside a runtime no time passes for a set, so no round ever ends and any length will do.
const ENDLESS_ROUND: Nanos = 1_000_000_000;

/// It keeps no runtime alive, since a set may outlive one.
pub(super) struct Seat {
    pub(super) queue: SharedQueue,
    /// The runtime's id and clock.
    runtime: Option<(u64, Arc<Clock>)>,
    /// The last edit of the runtime's rules that the tasks have been marked for.
    pub(super) followed_edit: Cell<Option<u64>>,
    alarm: Cell<Option<(Arc<Timers>, TimerKey)>>,
}

impl Seat {
    pub(super) fn new(workers: Option<&Workers>) -> Self {
        let queue = match workers {
            Some(workers) => (workers.local_queues)
                .lend(|| Queue::new(workers.round(), workers.config.policies.cascade.clone())),
            None => Arc::new(Mutex::new(Queue::new(ENDLESS_ROUND, Cascade::default()))),
        };
        Self {
            queue,
            runtime: workers.map(|workers| (workers.id, Arc::clone(&workers.clock))),
            followed_edit: Cell::new(None),
            alarm: Cell::new(None),
        }
    }

    pub(super) fn is_in(&self, workers: Option<&Workers>) -> bool {
        self.runtime.as_ref().map(|&(id, _)| id) == workers.map(|workers| workers.id)
    }

    pub(super) fn stopwatch(&self) -> Option<Stopwatch> {
        Some(self.runtime.as_ref()?.1.stopwatch())
    }

    pub(super) fn read(&self, stopwatch: Option<Stopwatch>) -> Nanos {
        match (&self.runtime, stopwatch) {
            // A poll that resumes the clock would leave the stopwatch wrong.
            (Some((_, clock)), Some(stopwatch)) if !clock::ever_paused() => clock.read(stopwatch),
            (Some((_, clock)), _) => clock.now(),
            (None, _) => 0,
        }
    }

    /// Has `poller` woken at `time`, in place of any earlier alarm.
    pub(super) fn set_alarm(&self, workers: &Workers, time: Nanos, poller: &Waker) {
        self.clear_alarm();
        let timers = workers.timers();
        match timers.set(time, poller.clone(), || false) {
            Ok(key) => self.alarm.set(Some((Arc::clone(timers), key))),
            // The runtime is shutting down, and the set leaves it when it is next polled.
            Err(_) => poller.wake_by_ref(),
        }
    }

    pub(super) fn clear_alarm(&self) {
        if let Some((timers, key)) = self.alarm.take() {
            timers.cancel(key);
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.clear_alarm();
    }
}

/// A group's state in the runtime, or outside any. The default group has no `settings`.
pub(super) fn group_state(
    workers: Option<&Workers>,
    index: u32,
    settings: Option<&Arc<GroupSettings>>,
) -> Arc<GroupState> {
    match workers {
        Some(workers) => workers.groups.state(index, settings),
        None => GroupTable::new(None).state(index, settings),
    }
}
