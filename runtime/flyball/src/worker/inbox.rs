//! The tasks that other threads have sent to a worker. No queue is shared by all workers.

use std::sync::Arc;

use flyball_control::Nanos;
use flyball_control::scheduler::Entry;

use super::state::State;
use super::{Workers, context};
use crate::group::GroupSettings;
use crate::raw::{Runnable, TaskRef};
use crate::sys::mutex::Unstoppable;

#[derive(Default)]
pub(super) struct Inbox {
    entries: Vec<(Runnable, Reason)>,
    /// The last batch's buffer, kept so that a steady stream allocates nothing.
    spare: Vec<(Runnable, Reason)>,
    closed: bool,
    /// Whether a thread that runs no worker has sent any.
    has_event: bool,
    #[cfg(tokio_unstable)]
    pub(super) arrivals: super::tally::Arrivals,
}

pub(super) enum Reason {
    Spawned(TaskRef, Option<Arc<GroupSettings>>),
    Woken(Nanos),
    Moved,
}

impl Inbox {
    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    /// The new tasks among `count` entries from `start`, with the groups that they name.
    pub(super) fn spawned(
        &self,
        start: usize,
        count: usize,
    ) -> impl Iterator<Item = (&TaskRef, &Option<Arc<GroupSettings>>)> {
        let entries = self.entries.iter().skip(start).take(count);
        entries.filter_map(|(_, reason)| match reason {
            Reason::Spawned(task, group) => Some((task, group)),
            Reason::Woken(_) | Reason::Moved => None,
        })
    }

    pub(super) fn shrink(&mut self) {
        self.entries.shrink_to_fit();
        self.spare = Vec::new();
    }

    pub(super) fn close(&mut self) -> impl Iterator<Item = Runnable> + use<> {
        self.closed = true;
        std::mem::take(&mut self.entries)
            .into_iter()
            .map(|(task, _)| task)
    }
}

impl Workers {
    /// Sends a task that is listed already to a worker.
    pub(super) fn send(&self, worker: usize, task: Runnable, reason: Reason) {
        if let Err(task) = self.deliver(worker, task, reason) {
            self.discard(task);
        }
    }

    /// Gives the task back if the worker has closed.
    pub(super) fn deliver(
        &self,
        worker: usize,
        task: Runnable,
        reason: Reason,
    ) -> Result<(), Runnable> {
        let _unstoppable = Unstoppable::new();
        let mut inbox = self.all[worker].inbox.lock();
        if inbox.closed {
            return Err(task);
        }
        let (is_first, is_moved) = (inbox.entries.is_empty(), matches!(reason, Reason::Moved));
        #[cfg(tokio_unstable)]
        inbox.arrivals.note_delivery(&task, &reason);
        inbox.entries.push((task, reason));
        inbox.has_event |=
            self.pacing.has_quota() && !is_moved && context::with_lease(|_| ()).is_none();
        drop(inbox);
        // The sender of the first entry raises the signal for all that follow it.
        let was_woken = is_first && self.all[worker].signal.raise();
        if !was_woken && !is_moved {
            self.idle.wake_one();
        }
        Ok(())
    }

    /// Moves what is in a worker's inbox to its queue. The caller holds that worker's lock
    /// throughout, so shutdown finds every task in one or the other.
    pub(super) fn open_inbox(self: &Arc<Self>, state: &mut State, now: Nanos) {
        let inbox = &self.all[state.index].inbox;
        let mut entries = {
            let mut inbox = inbox.lock();
            if inbox.entries.is_empty() {
                return;
            }
            if std::mem::take(&mut inbox.has_event) {
                state.last_event = now;
            }
            let spare = std::mem::take(&mut inbox.spare);
            std::mem::replace(&mut inbox.entries, spare)
        };
        let is_new = |(_, reason): &&(_, Reason)| matches!(reason, Reason::Spawned(..));
        state
            .scheduler
            .expect_spawns(entries.iter().filter(is_new).count());
        for (mut task, reason) in entries.drain(..) {
            match reason {
                Reason::Spawned(reference, group) => {
                    state.register_sent(self, &mut task, reference, group.as_ref());
                    state.scheduler.push(task, Entry::Spawned, now);
                }
                Reason::Woken(at) => state.adopt(self, task, Entry::Woken, at.min(now)),
                Reason::Moved => state.adopt(self, task, Entry::Moved, now),
            }
        }
        inbox.lock().spare = entries;
    }
}
