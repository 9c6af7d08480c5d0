//! The workers' part in a shutdown. The executor's `shutdown` module has the protocol.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::{Relaxed, Release};

use super::Workers;
use crate::raw::{Polled, Runnable, TaskRef, contain_panic};
use crate::sys::sync::{Condvar, Mutex};

/// The tasks whose futures are to be dropped, by a thread in the runtime's context.
pub(crate) struct CancelQueue {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    tasks: VecDeque<Runnable>,
    begun: u64,
    /// The number of polls that have said that they block.
    blocked: usize,
}

impl CancelQueue {
    pub(super) fn new() -> Self {
        Self {
            state: Mutex::new(State::default()),
            changed: Condvar::default(),
        }
    }

    /// Takes a task to cancel. With none, it says that one has ended.
    fn push(&self, task: Option<Runnable>) {
        self.state.lock().tasks.extend(task);
        self.changed.notify_one();
    }

    pub(super) fn note_blocked(&self) {
        self.state.lock().blocked += 1;
        self.changed.notify_one();
    }

    pub(super) fn note_unblocked(&self) {
        self.state.lock().blocked -= 1;
    }

    /// If tasks are waiting, how many have been taken so far.
    pub(crate) fn progress(&self) -> Option<u64> {
        let state = self.state.lock();
        (!state.tasks.is_empty()).then_some(state.begun)
    }

    /// Cancels tasks until none is waiting.
    pub(crate) fn drain(&self) {
        let next = || {
            let mut state = self.state.lock();
            state.tasks.pop_front().inspect(|_| state.begun += 1)
        };
        while let Some(task) = next() {
            task.cancel();
            self.push(None);
        }
    }

    /// Cancels what comes in until all of `tasks` are complete, or with `except_blocked`, until
    /// the rest are blocked in place.
    pub(crate) fn drain_until_complete(&self, tasks: &mut Vec<TaskRef>, except_blocked: bool) {
        loop {
            self.drain();
            let state = self.state.lock();
            if state.tasks.is_empty() {
                tasks.retain(|task| !task.is_complete());
                if tasks.is_empty() || except_blocked && tasks.len() <= state.blocked {
                    return;
                }
                drop(self.changed.wait(state, None));
            }
        }
    }
}

impl Workers {
    /// Has every thread leave its worker, and lets every suspended poll run to its end.
    pub(crate) fn begin_closing(&self) {
        self.closing.store(true, Release);
        self.detached.release_all();
        for worker in &self.all {
            worker.signal.raise();
            if self.config.multi_thread {
                // A thread looks at the flag under this lock, before it stands by.
                let standbys = worker.lock().standbys.take_all();
                standbys.iter().for_each(|standby| _ = standby.raise());
            }
        }
    }

    /// Closes every worker and discards what it holds. Returns all tasks that have not ended.
    pub(crate) fn close(&self) -> Vec<TaskRef> {
        let mut listed = Vec::new();
        for worker in &self.all {
            let (mut state, now) = (worker.lock(), self.clock.now());
            worker.end_tenure();
            (state.closed, state.unstopped) = (true, None);
            let mut tasks = Vec::from_iter(state.detach_running(self, now).map(|(task, _)| task));
            tasks.extend(state.overseen.take().map(|(task, _)| task));
            tasks.extend(state.crew.take_all().map(|absent| absent.task));
            tasks.extend(
                state
                    .back
                    .take()
                    .into_iter()
                    .flat_map(|mut it| it.scheduler.close(now)),
            );
            tasks.extend(state.unsure.drain(..));
            tasks.extend(state.deferred.drain(..));
            tasks.extend(state.scheduler.close(now));
            tasks.extend(worker.inbox.lock().close());
            worker.backlog.store(0, Relaxed);
            state.departed = Vec::new();
            listed.extend(std::mem::take(&mut state.registry).into_items());
            drop(state);
            tasks.into_iter().for_each(|task| self.discard(task));
        }
        listed
    }

    /// Sees to a task that a closed worker has given up or refused.
    pub(super) fn discard(&self, mut task: Runnable) {
        if task.is_detached() {
            let poll = self.detached.of_task(&task);
            let mut record = poll.lock();
            let Some((receipt, _)) = record.returned.take() else {
                // Its thread brings it back here when the poll returns.
                record.orphan = Some(task);
                return poll.thread.release();
            };
            drop(record);
            self.detached.remove(&poll);
            if task.take_back(receipt) == Polled::Complete {
                task.finish();
                return self.cancels.push(None);
            }
        }
        self.cancels.push(Some(task));
    }

    /// Wakes what waits on a timer or on I/O, to find that they have stopped.
    pub(crate) fn release_timers_and_driver(&self) {
        for worker in &self.all {
            while let Some(waker) = worker.timers.close_one() {
                contain_panic(|| waker.wake());
            }
        }
        if let Some(driver) = self.driver() {
            let _turn = self.driver_turn.lock();
            contain_panic(|| driver.shutdown());
        }
    }
}
