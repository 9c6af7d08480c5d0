//! What an outlet that watches the whole process needs of a runtime, beyond snapshots.

use std::time::Duration;

use super::{Shared, Stall};

/// A worker charges a task's last poll within microseconds, unless it is descheduled. It gets
/// this many naps, since the task could also be the one that waits.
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

    /// Waits for the tasks that are complete but not yet charged, which a snapshot leaves out.
    /// Whoever awaited one may already be ending the program.
    pub(crate) fn wait_for_ending_tasks(&self) {
        let mut polls = Vec::new();
        for worker in &self.workers {
            let core = worker.core.lock();
            polls.extend(core.polling.iter().chain(&core.stats.relieved));
        }
        for _ in 0..MOST_NAPS {
            polls.retain(|&poll| {
                self.polled_task(poll)
                    .is_some_and(|task| task.is_complete())
            });
            if polls.is_empty() {
                return;
            }
            std::thread::sleep(NAP);
        }
    }
}
