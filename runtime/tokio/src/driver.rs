//! Tokio's runtime as a driver that Flyball's workers turn.
//!
//! `tests/tokio_assumptions.rs` pins each thing that this module assumes of tokio.

#[cfg(target_os = "linux")]
mod alarm;
mod budget;
mod context;
#[cfg(target_os = "linux")]
mod door;
mod doorbell;
mod libraries;
#[cfg(feature = "test-util")]
mod paused;
mod pool;
mod reactor;
#[cfg(tokio_unstable)]
pub(crate) mod unstable;

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use flyball::driver::{CoopBudget, Driver};
use parking_lot::Mutex;
use real_tokio::runtime::{Builder, EnterGuard, Handle};

use budget::Budget;
pub(crate) use context::outlive_later_thread_locals;
use doorbell::Doorbell;
use pool::{Hook, Pool};
use reactor::Reactor;

/// The options that cannot be left in tokio's builder.
#[derive(Default)]
pub(crate) struct Settings {
    pub(crate) io: bool,
    pub(crate) on_thread_start: Option<Hook>,
    pub(crate) on_thread_stop: Option<Hook>,
    #[cfg(feature = "test-util")]
    pub(crate) start_paused: bool,
    /// A runtime with the program's seed. The driver's own draws a number at every turn, so what it
    /// gives a `block_on` would depend on timing.
    #[cfg(tokio_unstable)]
    pub(crate) seeds: Option<Handle>,
}

/// One current-thread tokio runtime, which has no threads but its blocking pool.
pub(crate) struct TokioDriver {
    tokio: Handle,
    doorbell: Arc<Doorbell>,
    /// A runtime without I/O has none.
    #[cfg(target_os = "linux")]
    door: Option<OnceLock<Arc<door::DoorWatch>>>,
    pool: Arc<Pool>,
    /// `None` after shutdown.
    reactor: Mutex<Option<Reactor>>,
    /// When shutdown stops waiting for tokio's blocking threads.
    shutdown_deadline: OnceLock<Instant>,
    #[cfg(feature = "test-util")]
    clock: paused::Clock,
    #[cfg(tokio_unstable)]
    seeds: Option<Handle>,
    /// How many descriptors the driver registered for itself, which the metrics leave out.
    #[cfg(tokio_unstable)]
    own_descriptors: u64,
}

impl TokioDriver {
    /// Builds the tokio runtime. `builder` must be for the current-thread flavour.
    pub(crate) fn new(builder: &mut Builder, settings: &Settings) -> io::Result<Self> {
        outlive_later_thread_locals();
        let doorbell = Arc::new(Doorbell::default());
        if !cfg!(flyball_whole_tree) {
            // The doorbell holds a waker, which holds tokio's hooks.
            let doorbell = Arc::downgrade(&doorbell);
            builder
                .on_thread_unpark(move || doorbell.upgrade().iter().for_each(|d| d.tokio_woke()));
        }
        if settings.io {
            builder.enable_io();
        }
        #[cfg(feature = "test-util")]
        builder.start_paused(settings.start_paused);
        let pool = Pool::install(builder, settings);
        let runtime = builder
            .enable_time()
            .event_interval(libraries::POLLS_PER_PASS)
            .build()?;
        let tokio = runtime.handle().clone();
        let reactor = Reactor::new(runtime, settings.io);
        Ok(Self {
            #[cfg(tokio_unstable)]
            own_descriptors: tokio.metrics().io_driver_fd_registered_count(),
            tokio,
            doorbell,
            #[cfg(target_os = "linux")]
            door: settings.io.then(OnceLock::new),
            pool,
            reactor: Mutex::new(Some(reactor)),
            shutdown_deadline: OnceLock::new(),
            #[cfg(feature = "test-util")]
            clock: paused::Clock::new(settings.start_paused),
            #[cfg(tokio_unstable)]
            seeds: settings.seeds.clone(),
        })
    }

    /// The driver of a runtime, unless that was built with Flyball's own builder.
    pub(crate) fn of(runtime: &flyball::Handle) -> Option<&Self> {
        runtime.driver()?.downcast_ref()
    }

    /// Enters tokio's context, unless the thread is ending and has lost it. A runtime that lives
    /// in a thread-local may be used and dropped after that.
    pub(crate) fn enter_tokio(&self) -> Option<EnterGuard<'_>> {
        (!context::is_gone()).then(|| self.tokio.enter())
    }

    /// Panics if this thread runs async code, and so may not call `block_on`.
    #[track_caller]
    pub(crate) fn refuse_to_nest(&self) {
        context::refuse_to_nest(&self.tokio);
    }

    /// Tells the driver which runtime it serves.
    pub(crate) fn attach(&self, runtime: &flyball::Handle) {
        self.pool.serve(Some(runtime.clone()));
        #[cfg(target_os = "linux")]
        if let (Some(door), Some(_context)) = (&self.door, self.enter_tokio()) {
            _ = door::DoorWatch::start().map(|watch| door.set(watch));
        }
    }

    #[cfg(target_os = "linux")]
    fn door_watch(&self) -> Option<&door::DoorWatch> {
        Some(self.door.as_ref()?.get()?)
    }

    /// Bounds the wait of the shutdown that is about to begin.
    pub(crate) fn limit_shutdown(&self, patience: Duration) {
        if let Some(deadline) = Instant::now().checked_add(patience) {
            self.shutdown_deadline.get_or_init(|| deadline);
        }
    }

    fn with_reactor<R: Default>(&self, body: impl FnOnce(&mut Reactor) -> R) -> R {
        context::as_blocking_code(|| self.reactor.lock().as_mut().map(body).unwrap_or_default())
    }
}

impl Driver for TokioDriver {
    fn turn(&self) -> Duration {
        self.with_reactor(Reactor::turn)
    }

    fn park(&self, timeout: Option<Duration>) {
        #[cfg(feature = "test-util")]
        if self.clock.is_paused() {
            return self.park_with_clock_held();
        }
        self.with_reactor(|reactor| reactor.park(&self.doorbell, timeout));
    }

    #[cfg(feature = "test-util")]
    fn skip(&self, limit: Option<Duration>) -> Option<Duration> {
        self.clock.is_paused().then(|| self.skip_with_tokio(limit))
    }

    fn unpark(&self) {
        self.doorbell.ring();
    }

    fn enter(&self, body: &mut dyn FnMut()) {
        let _context = self.enter_tokio();
        body();
    }

    fn run_loop(&self, body: &mut dyn FnMut()) {
        #[cfg(tokio_unstable)]
        if let Some(seeds) = &self.seeds {
            return context::as_async_code(seeds, &mut || self.enter(body));
        }
        context::as_async_code(&self.tokio, body);
    }

    fn coop_budget(&self) -> Option<&'static dyn CoopBudget> {
        Some(&Budget)
    }

    fn run_polls(&self, poll_next: &mut dyn FnMut() -> bool) {
        Budget.refill_for_each(poll_next);
    }

    fn between_polls(&self) -> Option<fn()> {
        Some(budget::refill)
    }

    fn allow_blocking(&self, body: &mut dyn FnMut()) {
        context::as_blocking_code(body);
    }

    #[cfg(tokio_unstable)]
    fn counts(&self) -> flyball::driver::DriverCounts {
        self.read_counts()
    }

    fn shutdown(&self) {
        let Some(reactor) = self.reactor.lock().take() else {
            return;
        };
        self.pool.serve(None);
        #[cfg(target_os = "linux")]
        self.door_watch().inspect(|watch| watch.stop());
        match self.shutdown_deadline.get() {
            Some(deadline) => reactor.shut_down(deadline.saturating_duration_since(Instant::now())),
            None => drop(reactor),
        }
    }
}

impl Drop for TokioDriver {
    /// If Flyball's runtime could not be built there was no shutdown, and this may be async code.
    fn drop(&mut self) {
        if let Some(reactor) = self.reactor.get_mut().take() {
            reactor.shut_down(Duration::ZERO);
        }
    }
}
