//! Stopping a runtime, so that every future is dropped exactly once and inside its context.
//!
//! One thread closes every core and aborts every task. A task that it does not find in a queue is
//! in someone's hands: a poll, a thief or a waker. Those find the core closed, and bring it to
//! the graveyard.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Release;
use std::time::{Duration, Instant};

use super::Shared;
use crate::raw::{Runnable, TaskRef, contain_panic};
use crate::sync::{Condvar, Mutex};
use crate::threads;

pub(super) struct Graveyard {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    received: VecDeque<Runnable>,
    /// The number of polls that are inside `block_in_place`.
    blocked: usize,
}

impl Graveyard {
    pub(super) fn new() -> Self {
        Self {
            state: Mutex::new(State::default()),
            changed: Condvar::default(),
        }
    }

    /// Takes tasks to cancel. With none, it says that a poll has completed its task.
    pub(super) fn receive(&self, tasks: impl IntoIterator<Item = Runnable>) {
        self.state.lock().received.extend(tasks);
        self.changed.notify_one();
    }

    pub(super) fn note_blocked(&self) {
        self.state.lock().blocked += 1;
        self.changed.notify_one();
    }

    pub(super) fn note_unblocked(&self) {
        self.state.lock().blocked -= 1;
    }

    pub(super) fn has_tasks(&self) -> bool {
        !self.state.lock().received.is_empty()
    }

    /// Cancels what has come in, for a thread that is blocked in one task's destructor.
    pub(super) fn relieve(&self) {
        let next = || self.state.lock().received.pop_front();
        while let Some(task) = next() {
            task.cancel();
            self.receive(None);
        }
    }

    /// Cancels what comes in until all of `tasks` are complete, or with `except_blocked`, until
    /// the rest are blocked in place.
    fn clear(&self, tasks: &mut Vec<TaskRef>, except_blocked: bool) {
        let mut state = self.state.lock();
        loop {
            if let Some(task) = state.received.pop_front() {
                drop(state);
                task.cancel();
                state = self.state.lock();
                continue;
            }
            tasks.retain(|task| !task.is_complete());
            if tasks.is_empty() || except_blocked && tasks.len() <= state.blocked {
                return;
            }
            state = self.changed.wait(state, None).0;
        }
    }
}

impl Shared {
    /// Stops the runtime, and waits up to `timeout` for its threads.
    pub(crate) fn shut_down(self: &Arc<Self>, timeout: Option<Duration>) {
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        self.closing.store(true, Release);
        let monitor = self.monitor.stop();
        if self.config.multi_thread {
            self.crew.dismiss();
            self.workers
                .iter()
                .for_each(|worker| _ = worker.signal.raise());
        } else {
            self.in_context(|| self.tear_down());
        }
        self.blocking.close();

        // One of the runtime's own threads would wait for itself.
        if timeout == Some(Duration::ZERO) || threads::is_owned_by(self.id) {
            return;
        }
        if let Some(monitor) = monitor {
            threads::join_by(monitor, deadline);
        }
        self.crew.join(deadline);
        self.blocking.join(deadline);
    }

    /// Drops every task, and then releases the timers and the driver.
    pub(super) fn tear_down(&self) {
        let mut tasks = Vec::new();
        for (index, worker) in self.workers.iter().enumerate() {
            let mut core = worker.core.lock();
            self.unseat(index, &mut core);
            core.closed = true;
            let mut queued = core.scheduler.close(self.clock.now());
            queued.extend(
                worker
                    .inbox
                    .lock()
                    .close()
                    .into_iter()
                    .map(|letter| letter.task),
            );
            tasks.extend(
                std::mem::take(&mut core.registry)
                    .into_iter()
                    .map(|(_, task)| task),
            );
            core.departed = Vec::new();
            drop(core);
            self.graveyard.receive(queued);
        }
        tasks.iter().for_each(TaskRef::abort);
        // A poll that is blocked in place may be waiting for a timer or for I/O.
        self.graveyard.clear(&mut tasks, true);

        for worker in &self.workers {
            while let Some(waker) = worker.timers.close_one() {
                contain_panic(|| waker.wake());
            }
        }
        if let Some(driver) = self.driver() {
            let _turn = self.driver_turn.lock();
            contain_panic(|| driver.shutdown());
        }
        self.graveyard.clear(&mut tasks, false);
    }
}
