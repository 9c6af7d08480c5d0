//! What an outlet that watches the whole process needs of a runtime, beyond snapshots.

use std::time::Duration;

use flyball_control::Nanos;

use super::{Shared, Stall};
use crate::raw::{Id, current};

/// Many times the default stall threshold. The wait is bounded since a poll may be waiting for
/// shutdown itself.
const MOST_NAPS: usize = 100;
const NAP: Duration = Duration::from_millis(1);

impl Shared {
    /// Has `observer` told of every stall, beside any callback. Returns whether it is the first.
    pub(crate) fn observe_stalls(&self, observer: fn(&Stall)) -> bool {
        self.monitor.observer.set(observer).is_ok()
    }

    pub(crate) fn is_observed(&self) -> bool {
        self.monitor.observer.get().is_some()
    }

    /// Waits briefly for the polls that are running, other than the caller's. A snapshot leaves
    /// out a task that is complete but not yet charged, and a stall takes time to be found.
    pub(crate) fn wait_for_running_polls(&self) {
        let mut polls = self.running_polls();
        polls.retain(|&(task, _)| Some(task) != current::id());
        for _ in 0..MOST_NAPS {
            let running = self.running_polls();
            polls.retain(|poll| running.contains(poll));
            if polls.is_empty() {
                return;
            }
            std::thread::sleep(NAP);
        }
    }

    fn running_polls(&self) -> Vec<(Id, Nanos)> {
        let mut polls = Vec::new();
        for worker in &self.workers {
            let core = worker.core.lock();
            let running = core.polling.iter().chain(&core.stats.relieved);
            polls.extend(running.map(|poll| (poll.task, poll.since)));
        }
        polls
    }
}
