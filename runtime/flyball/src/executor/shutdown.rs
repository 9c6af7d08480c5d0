//! Stopping a runtime, so that every future is dropped exactly once and inside its context.
//!
//! 1. The caller marks the runtime as closing, resumes every suspended poll for good, and wakes
//!    every thread. Each leaves its worker when its poll returns.
//! 2. The first thread that is free tears down. If all are in polls, the watchdog starts another:
//!    a poll may be waiting for what only another task's destructor gives it. A current-thread
//!    runtime is torn down by the caller.
//! 3. That thread closes each worker under its lock, which ends any lease, and aborts every task.
//!    A task is then in the cancel queue or in someone's hands: a poll, a thief or a waker. Those
//!    find the worker closed, and bring it to the queue.
//! 4. It drops futures until only polls that are blocked in place are left. If a destructor
//!    blocks, the watchdog has another thread go on with the queue.
//! 5. It stops the timers and the driver, which those polls may be waiting for, and waits for them.
//! 6. The caller joins the watchdog and the pool, unless it is one of their threads or will not
//!    wait. The steps above go on without it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Release;
use std::time::{Duration, Instant};

use super::Executor;
use crate::raw::TaskRef;
use crate::threads;
use crate::worker::context::{self, Entered};

impl Executor {
    /// Stops the runtime, and waits up to `timeout` for its threads.
    pub(crate) fn shut_down(self: &Arc<Self>, timeout: Option<Duration>) {
        self.stop(!self.config.multi_thread, timeout);
    }

    pub(super) fn stop(self: &Arc<Self>, tears_down_here: bool, timeout: Option<Duration>) {
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        self.begin_closing();
        if tears_down_here {
            self.in_context(|| self.tear_down());
        } else {
            self.queue_for_shutdown(Self::tear_down);
        }
        self.threads.close();
        self.watchdog.signal.raise();

        let watchdog = self.watchdog_thread.lock().take();
        if timeout != Some(Duration::ZERO) && !threads::is_owned_by(self.id) {
            watchdog
                .into_iter()
                .for_each(|it| threads::join_by(it, deadline));
            self.threads.join(deadline);
        }
    }

    pub(super) fn queue_for_shutdown(self: &Arc<Self>, job: fn(&Self)) {
        // Every thread of the pool keeps the executor alive.
        let executor = Arc::downgrade(self);
        self.threads.queue(move || {
            let _entered = context::enter(Entered::Movable);
            executor.upgrade().inspect(|executor| job(executor));
        });
    }

    fn tear_down(&self) {
        let mut tasks = self.close();
        tasks.iter().for_each(TaskRef::abort);
        self.cancels.drain_until_complete(&mut tasks, true);
        self.release_timers_and_driver();
        self.cancels.drain_until_complete(&mut tasks, false);
        self.is_torn_down.store(true, Release);
        self.watchdog.signal.raise();
    }
}
