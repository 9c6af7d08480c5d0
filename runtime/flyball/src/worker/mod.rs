//! The executor: workers, their run queues, and the threads that man them.
//!
//! A worker is a [`Core`](core::Core) behind a lock, with an inbox, timers and a signal. A thread
//! runs a worker from a [`Seat`](seat::Seat). It holds the lock between polls and never during
//! one, so while a poll runs, a thief can take tasks and the monitor can give the whole worker to
//! another thread. Nobody else takes the lock in the steady state, so it is never contended.
//!
//! Locks nest in one order: a core, then its inbox or the table of groups. Only the monitor
//! ever holds two cores, so it cannot meet a thread that took them in the other order.

mod balance;
mod block_on;
mod config;
pub(crate) mod context;
mod core;
mod crew;
mod groups;
mod idle;
mod in_poll;
mod lock;
#[cfg(all(test, flyball_loom))]
mod models;
mod monitor;
#[cfg(all(feature = "inspect", unix))]
mod observer;
#[cfg(feature = "trace")]
mod recorder;
#[cfg(feature = "trace")]
mod recording;
mod run;
mod seat;
mod shutdown;
mod stall;
mod stats;
mod steal;
mod submit;
mod survey;

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use crossbeam::utils::CachePadded;
use flyball_control::Nanos;

pub(crate) use self::config::{Config, Policies};
use self::core::Core;
use self::crew::Crew;
pub(crate) use self::groups::GroupSettings;
use self::groups::GroupTable;
use self::idle::Idle;
pub(crate) use self::in_poll::{is_last_poll, run_nested_polls, slot_is_over};
use self::lock::Lock;
use self::monitor::Monitor;
#[cfg(feature = "trace")]
pub(crate) use self::recording::{Event, Recording};
use self::shutdown::Graveyard;
pub use self::stall::Stall;
use self::submit::Inbox;
use crate::blocking::Pool;
use crate::clock::Clock;
use crate::driver::Driver;
use crate::signal::Signal;
use crate::sync::{AtomicBool, Mutex};
use crate::timers::Timers;

/// Everything that a runtime's threads and handles share.
pub(crate) struct Shared {
    pub(crate) id: u64,
    pub(crate) config: Config,
    pub(crate) clock: Arc<Clock>,
    pub(crate) workers: Box<[Arc<Worker>]>,
    pub(crate) default_group: Arc<GroupSettings>,
    pub(crate) blocking: Pool,
    pub(crate) periodic_loads: Mutex<Vec<PeriodicLoad>>,
    /// τr°.
    round: std::sync::atomic::AtomicU64,
    groups: GroupTable,
    idle: CachePadded<Idle>,
    /// Held by the thread that is inside the driver. It says when the next turn is allowed.
    driver_turn: CachePadded<Mutex<Nanos>>,
    crew: Crew,
    monitor: Monitor,
    driving: block_on::Driving,
    closing: AtomicBool,
    graveyard: Graveyard,
}

pub(crate) struct Worker {
    core: Lock<Core>,
    /// The core's generation, which a poll can read without the lock. It is written under it.
    generation: crate::sync::AtomicU64,
    /// The scheduler's backlog as of the last change: a hint for thieves and checkpoints.
    backlog: std::sync::atomic::AtomicUsize,
    inbox: CachePadded<Mutex<Inbox>>,
    pub(crate) timers: Arc<Timers>,
    pub(crate) signal: Arc<Signal>,
}

/// The periodic tasks admitted to one worker.
#[derive(Clone, Copy, Default)]
pub(crate) struct PeriodicLoad {
    pub(crate) tasks: usize,
    /// The fraction of the worker that they declare.
    pub(crate) declared: f64,
}

pub(crate) fn next_runtime_id() -> u64 {
    static NEXT: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(1);
    NEXT.fetch_add(1, Relaxed)
}

impl Shared {
    pub(crate) fn new(config: Config) -> Arc<Self> {
        let clock = Arc::new(Clock::new(config.start_paused));
        let worker = |index| {
            let signal = Arc::new(Signal::new(config.driver.clone()));
            Arc::new(Worker {
                core: Lock::new(Core::new(index, &config)),
                generation: crate::sync::AtomicU64::new(0),
                backlog: 0.into(),
                inbox: CachePadded::new(Mutex::new(Inbox::default())),
                timers: Arc::new(Timers::new(Arc::clone(&clock), Arc::clone(&signal))),
                signal,
            })
        };
        Arc::new(Self {
            id: next_runtime_id(),
            workers: (0..config.workers).map(worker).collect(),
            default_group: Arc::new(GroupSettings::default_group()),
            blocking: Pool::new(config.max_blocking_threads, config.keep_alive),
            periodic_loads: Mutex::new(vec![PeriodicLoad::default(); config.workers]),
            round: config.round.into(),
            groups: GroupTable::default(),
            idle: CachePadded::new(Idle::new()),
            driver_turn: CachePadded::new(Mutex::new(0)),
            crew: Crew::new(),
            monitor: Monitor::new(),
            driving: block_on::Driving::new(),
            closing: AtomicBool::new(false),
            graveyard: Graveyard::new(),
            clock,
            config,
        })
    }

    #[inline]
    pub(crate) fn driver(&self) -> Option<&dyn Driver> {
        self.config.driver.as_deref()
    }

    fn is_closing(&self) -> bool {
        self.closing.load(Acquire)
    }

    pub(crate) fn round(&self) -> Nanos {
        self.round.load(Relaxed)
    }

    pub(crate) fn set_round(&self, round: Nanos) {
        self.round.store(round, Relaxed);
        for worker in &self.workers {
            worker.core.lock().scheduler.set_target(self.round());
        }
    }

    /// The number of tasks that have been spawned and have not ended.
    pub(crate) fn alive_tasks(&self) -> usize {
        let count = |worker: &Arc<Worker>| {
            let core = worker.core.lock();
            (
                core.registry.len() + worker.inbox.lock().spawned(),
                core.departed.len(),
            )
        };
        let (listed, ended) = self
            .workers
            .iter()
            .map(count)
            .fold((0, 0), |sum, next| (sum.0 + next.0, sum.1 + next.1));
        listed.saturating_sub(ended + self.driving.proxies())
    }

    /// The number of tasks that other threads have sent and no worker has taken in yet.
    pub(crate) fn inbox_depth(&self) -> usize {
        self.workers
            .iter()
            .map(|worker| worker.inbox.lock().len())
            .sum()
    }

    /// A worker's poll time so far, and how often it has parked.
    pub(crate) fn activity(&self, worker: usize) -> (Nanos, u64) {
        let core = self.workers[worker].core.lock();
        (core.stats.busy, core.stats.parks)
    }

    /// Calls `body` inside one of the driver's wrappers, or as it is with no driver.
    fn wrapped<R>(&self, wrap: fn(&dyn Driver, &mut dyn FnMut()), body: impl FnOnce() -> R) -> R {
        let Some(driver) = self.driver() else {
            return body();
        };
        let (mut body, mut result) = (Some(body), None);
        wrap(driver, &mut || result = body.take().map(|body| body()));
        result.expect("a driver calls the body that it is given, once")
    }

    /// Runs `body` with this as the thread's current runtime.
    pub(crate) fn in_context<R>(self: &Arc<Self>, body: impl FnOnce() -> R) -> R {
        let _current = context::set_runtime(self);
        self.wrapped(<dyn Driver>::enter, body)
    }

    pub(crate) fn allow_blocking<R>(&self, body: impl FnOnce() -> R) -> R {
        self.wrapped(<dyn Driver>::allow_blocking, body)
    }

    /// Calls `poll_next` until it returns `false`.
    #[inline(always)]
    fn run_polls(&self, mut poll_next: impl FnMut() -> bool) {
        match self.driver() {
            Some(driver) => driver.run_polls(&mut poll_next),
            None => without_driver(&mut poll_next),
        }
    }
}

/// Takes the same indirect call as a driver does, so that the poll loop is compiled once.
#[inline(never)]
fn without_driver(poll_next: &mut dyn FnMut() -> bool) {
    while poll_next() {}
}
