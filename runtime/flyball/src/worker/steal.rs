//! An idle worker takes tasks from a busy one.

use std::sync::atomic::Ordering::Relaxed;

use flyball_control::scheduler::Entry;

use super::seat::Seat;
use crate::raw::Runnable;

/// The most tasks taken at once, which bounds how long the victim's lock is held.
const LARGEST_HAUL: usize = 256;

impl Seat {
    /// Takes half the backlog of the first peer that has one. Returns whether there was any.
    pub(super) fn steal(&self) -> bool {
        let workers = self.shared.workers.len();
        let mut haul = Vec::new();
        for victim in (1..workers).map(|offset| (self.index + offset) % workers) {
            self.take_from(victim, &mut haul);
            if !haul.is_empty() {
                self.stow(haul);
                return true;
            }
        }
        false
    }

    fn take_from(&self, victim: usize, haul: &mut Vec<Runnable>) {
        let worker = &self.shared.workers[victim];
        let has_letters = worker.signal.is_raised();
        if worker.backlog.load(Relaxed) == 0 && !has_letters {
            return;
        }
        let now = self.synchronise();
        let mut core = worker.core.lock();
        if core.closed {
            return;
        }
        // A worker between polls is about to open its inbox, and to take one task itself.
        let is_polling = core.polling.is_some();
        if has_letters && is_polling {
            self.shared.open_inbox(victim, &mut core, now);
        }
        let share = (core.scheduler.backlog() + usize::from(is_polling)) / 2;
        if share > 0 {
            core.scheduler.steal(share.min(LARGEST_HAUL), haul, now);
            worker.backlog.store(core.scheduler.backlog(), Relaxed);
        }
    }

    fn stow(&self, haul: Vec<Runnable>) {
        let mut core = self.worker().core.lock();
        if core.closed {
            drop(core);
            return self.shared.graveyard.receive(haul);
        }
        for task in haul {
            core.adopt(&self.shared, task, Entry::Moved, self.now.get());
        }
    }
}
