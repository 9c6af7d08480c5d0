//! All workers together: starting and stopping them, watching them, and blocking on a future.

mod balance;
mod block_on;
mod blocking;
pub(crate) mod context;
mod group_jobs;
mod shutdown;
#[cfg(tokio_unstable)]
mod unhandled_panic;
mod watchdog;

use std::io;
use std::ops::Deref;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use self::block_on::WorkerTurn;
use crate::driver::Driver;
use crate::sys::sync::{AtomicBool, Mutex, thread};
use crate::threads::Host;
use crate::worker::{Config, Workers};

/// What a runtime's handles share. It dereferences to its workers.
pub(crate) struct Executor {
    workers: Arc<Workers>,
    pub(crate) periodic_loads: Mutex<Vec<PeriodicLoad>>,
    job_lines: Arc<group_jobs::Lines>,
    worker_turn: WorkerTurn,
    watchdog_thread: Mutex<Option<thread::JoinHandle<()>>>,
    is_torn_down: AtomicBool,
}

/// The periodic tasks admitted to one worker.
#[derive(Clone, Copy, Default)]
pub(crate) struct PeriodicLoad {
    pub(crate) tasks: usize,
    /// The fraction of the worker that they declare.
    pub(crate) declared: f64,
}

pub(crate) fn next_runtime_id() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Relaxed)
}

impl Executor {
    pub(crate) fn new(config: Config) -> Arc<Self> {
        Arc::new_cyclic(|executor: &Weak<Self>| Self {
            periodic_loads: Mutex::new(vec![PeriodicLoad::default(); config.workers]),
            workers: Workers::new(next_runtime_id(), config, executor.clone()),
            job_lines: Arc::default(),
            worker_turn: WorkerTurn::new(),
            watchdog_thread: Mutex::new(None),
            is_torn_down: AtomicBool::new(false),
        })
    }

    /// Starts the threads of a multi-thread runtime, or shuts it down if one is refused.
    pub(crate) fn start_threads(self: &Arc<Self>) -> io::Result<()> {
        let started = self.start().and_then(|()| self.start_watchdog());
        started.inspect_err(|_| self.stop(true, None))
    }

    /// Runs `body` with this as the thread's current runtime.
    pub(crate) fn in_context<R>(self: &Arc<Self>, body: impl FnOnce() -> R) -> R {
        let _current = context::set_runtime(self);
        self.wrapped(<dyn Driver>::enter, body)
    }
}

impl Deref for Executor {
    type Target = Arc<Workers>;

    #[inline]
    fn deref(&self) -> &Arc<Workers> {
        &self.workers
    }
}

impl Host for Executor {
    fn enter(self: Arc<Self>, body: &mut dyn FnMut()) {
        self.in_context(body);
    }
}
