//! The workers: their run queues, and how threads take turns at them.
//!
//! A worker is a [`State`] behind a lock, with an inbox, timers and a signal. A thread runs it on a
//! [`Lease`]. It holds the lock between polls and never during one, so while a poll runs, a thief
//! can take tasks and another thread can take the whole worker: see [`hand_over`]. Nobody else
//! takes the lock in the steady state. Code outside this module never does.
//!
//! Locks nest in one order: one worker's state, then one detached poll's record, then any other.

mod absent;
mod admission;
mod back;
mod batch;
mod bell;
mod blocking;
mod closing;
mod config;
mod consume;
pub(crate) mod context;
mod counters;
mod decisions;
mod detached;
mod hand_over;
mod holder;
#[cfg(tokio_unstable)]
mod hooks;
mod idle;
mod inbox;
mod lease;
mod long_polls;
mod migration;
mod pick;
mod placement;
mod policies;
#[cfg(feature = "trace")]
mod recording;
mod regroup;
mod run;
mod slices;
mod stall;
mod state;
mod submit;
mod surplus;
mod survey;
#[cfg(tokio_unstable)]
mod tally;
mod upkeep;
mod watch;

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, OnceLock, Weak, atomic};

use crossbeam::utils::CachePadded;
use flyball_control::Nanos;

#[cfg(all(test, flyball_loom))]
pub(crate) use self::batch::Tasks;
pub(crate) use self::batch::{Batch, Poller};
pub(crate) use self::bell::TICK_RANGE;
use self::bell::WatchdogBell;
use self::closing::CancelQueue;
pub(crate) use self::config::Config;
pub use self::config::Preemption;
pub(crate) use self::counters::{FinishedSum, FinishedTasks, MOST_NAMES, budget};
pub(crate) use self::decisions::LONG_POLL;
use self::detached::DetachedPolls;
#[cfg(tokio_unstable)]
pub use self::hooks::{Options, TaskHook};
use self::idle::Idle;
use self::inbox::Inbox;
pub(crate) use self::lease::Lease;
pub(crate) use self::migration::Side;
use self::placement::Claims;
pub(crate) use self::policies::Policies;
pub use self::policies::Runnable;
#[cfg(feature = "trace")]
pub(crate) use self::recording::{Event, Recording};
#[cfg(all(feature = "inspect", unix))]
pub(crate) use self::stall::StallObserver;
use self::stall::StallReports;
pub use self::stall::{Frame, Stall};
use self::state::State;
pub(crate) use self::surplus::Surplus;
#[cfg(tokio_unstable)]
pub use self::tally::Buckets;
use self::upkeep::Tidying;
use crate::driver::{Driver, call_through};
use crate::group::GroupTable;
use crate::local::LocalQueues;
use crate::quota::Pacing;
use crate::routes::RouteTable;
use crate::sys::clock::Clock;
use crate::sys::poll_thread::Pulses;
use crate::sys::signal::{Signal, Unpark};
use crate::sys::sync::{AtomicBool, AtomicU64, Mutex, SpinGuard, SpinLock};
use crate::threads::{Host, Pool};
use crate::timers::Timers;

/// A runtime's workers, and what they share.
pub(crate) struct Workers {
    pub(crate) id: u64,
    pub(crate) config: Config,
    pub(crate) clock: Arc<Clock>,
    pub(crate) groups: GroupTable,
    pub(crate) pacing: Pacing,
    pub(crate) local_queues: LocalQueues,
    pub(crate) routes: RouteTable,
    pub(crate) threads: Arc<Pool>,
    pub(crate) cancels: CancelQueue,
    pub(crate) watchdog: WatchdogBell,
    all: Box<[Arc<Worker>]>,
    /// τr°.
    round: atomic::AtomicU64,
    idle: Arc<Idle>,
    /// Held by the thread that is inside the driver. It says when the next turn is allowed.
    driver_turn: CachePadded<Mutex<Nanos>>,
    detached: DetachedPolls,
    pulses: Arc<Pulses>,
    preemption_failure: OnceLock<&'static str>,
    /// The number of listed tasks that only stand for a `block_on` or a blocking job.
    proxies: atomic::AtomicUsize,
    claims: Claims,
    /// Whether any worker has had a long poll lately, as of the watchdog's last look.
    has_long_polls: atomic::AtomicBool,
    active: atomic::AtomicUsize,
    /// The sum of the workers' long backlogs.
    long_backlog: atomic::AtomicUsize,
    stall_reports: StallReports,
    tidying: Tidying,
    closing: AtomicBool,
    #[cfg(tokio_unstable)]
    hooks: Option<Arc<hooks::Hooks>>,
}

struct Worker {
    state: SpinLock<State>,
    /// Counts the changes of holder. It is written under the lock, and a poll reads it without.
    generation: AtomicU64,
    /// The scheduler's backlog as of the last change: a hint for thieves.
    backlog: atomic::AtomicUsize,
    inbox: CachePadded<Mutex<Inbox>>,
    timers: Arc<Timers>,
    signal: Arc<Signal>,
    /// Whether a detached poll has returned, or has entered or left `block_in_place`.
    has_news: AtomicBool,
    /// Hints for peers: the tasks that wait for a thread beside the front, and whether no poll
    /// counts there.
    long_backlog: atomic::AtomicUsize,
    is_back_free: atomic::AtomicBool,
    parks_and_unparks: atomic::AtomicU64,
    stalls: atomic::AtomicU64,
}

impl Worker {
    #[inline]
    fn lock(&self) -> SpinGuard<'_, State> {
        self.state
            .try_lock()
            .unwrap_or_else(|| self.wait_for_lock())
    }

    #[cold]
    fn wait_for_lock(&self) -> SpinGuard<'_, State> {
        policies::forbid_waiting();
        self.state.lock()
    }

    fn bring_news(&self) {
        self.has_news.store(true, Release);
        self.signal.raise();
    }
}

impl Workers {
    pub(crate) fn new(id: u64, config: Config, host: Weak<dyn Host>) -> Arc<Self> {
        let clock = Arc::new(Clock::new(config.start_paused));
        let unpark = |driver: Arc<dyn Driver>| Box::new(move || driver.unpark()) as Unpark;
        let signal = |_| Arc::new(Signal::new(config.driver.clone().map(unpark)));
        let idle = Arc::new(Idle::new((0..config.workers).map(signal).collect()));
        let worker = |index| {
            let told = Arc::clone(&idle);
            Arc::new(Worker {
                state: SpinLock::new(State::new(index, &config)),
                generation: AtomicU64::new(0),
                backlog: 0.into(),
                inbox: CachePadded::new(Mutex::new(Inbox::default())),
                timers: Arc::new(Timers::new(Arc::clone(&clock), move || told.tell(index))),
                signal: idle.signal(index),
                has_news: AtomicBool::new(false),
                long_backlog: 0.into(),
                is_back_free: true.into(),
                parks_and_unparks: 0.into(),
                stalls: 0.into(),
            })
        };
        let (settings, most_blocking) = (config.threads.clone(), config.max_blocking_threads);
        Arc::new(Self {
            id,
            all: (0..config.workers).map(worker).collect(),
            groups: GroupTable::new(config.rules.as_ref().map(|it| Arc::clone(&it.default))),
            pacing: Pacing::new(config.cpu_quota),
            local_queues: LocalQueues::default(),
            routes: RouteTable::new(Arc::clone(&clock), config.workers),
            threads: Arc::new(Pool::new(
                (id, host),
                settings,
                most_blocking,
                config.keep_alive,
                config.multi_thread,
            )),
            cancels: CancelQueue::new(),
            watchdog: WatchdogBell::new(Arc::clone(&clock), config.workers, config.stall_threshold),
            round: config.round.into(),
            idle,
            driver_turn: CachePadded::new(Mutex::new(0)),
            detached: DetachedPolls::new(config.workers),
            pulses: Arc::new(Pulses::new(Arc::clone(&clock), config.workers)),
            preemption_failure: OnceLock::new(),
            proxies: 0.into(),
            claims: Claims::default(),
            has_long_polls: false.into(),
            active: config.workers.into(),
            long_backlog: 0.into(),
            stall_reports: StallReports::default(),
            tidying: Tidying::new(),
            closing: AtomicBool::new(false),
            #[cfg(tokio_unstable)]
            hooks: hooks::Hooks::new(&config.unstable, config.workers),
            clock,
            config,
        })
    }

    #[inline]
    pub(crate) fn driver(&self) -> Option<&dyn Driver> {
        self.config.driver.as_deref()
    }

    pub(crate) fn is_closing(&self) -> bool {
        self.closing.load(Acquire)
    }

    /// Whether a governed poll can be stopped.
    fn preempts(&self) -> bool {
        self.config.spares_the_worker() && self.preemption_failure().is_none()
    }

    fn has_long_backlog(&self) -> bool {
        self.long_backlog.load(Relaxed) > 0
    }

    /// Why preemption has been given up, if it has.
    pub(crate) fn preemption_failure(&self) -> Option<&'static str> {
        self.preemption_failure.get().copied()
    }

    pub(crate) fn round(&self) -> Nanos {
        self.round.load(Relaxed)
    }

    pub(crate) fn set_round(&self, round: Nanos) {
        self.round.store(round, Relaxed);
        for worker in &self.all {
            let mut state = worker.lock();
            state.scheduler.set_target(self.round());
            (state.back.iter_mut()).for_each(|back| back.scheduler.set_target(self.round()));
        }
    }

    /// The timers of the worker that is nearest to this thread.
    #[inline]
    pub(crate) fn timers(&self) -> &Arc<Timers> {
        &self.all[self.nearest()].timers
    }

    /// Has the worker of a runtime that has only one look again at the clock and the pool.
    pub(crate) fn rouse_only_worker(&self) {
        self.all[0].signal.raise();
    }

    /// Calls `body` inside one of the driver's wrappers, or as it is with no driver.
    pub(crate) fn wrapped<R>(
        &self,
        wrap: fn(&dyn Driver, &mut dyn FnMut()),
        body: impl FnOnce() -> R,
    ) -> R {
        match self.driver() {
            Some(driver) => call_through(|body| wrap(driver, body), body),
            None => body(),
        }
    }

    /// Calls `poll_next` until it returns `false`.
    #[inline(always)]
    pub(crate) fn run_polls(&self, mut poll_next: impl FnMut() -> bool) {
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
