use std::marker::PhantomData;
use std::num::NonZeroUsize;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io, thread};

use flyball_control::policies::Cascade;
use flyball_control::{Bcc, Gains, Intervention, Nanos, OutOfRange, Psc, Round, nanos};

use super::admission::check_target_wait;
use super::{
    CpuQuota, Handle, LocalOptions, LocalRuntime, Preemption, Runtime, Stall, environment,
};
use crate::driver::Driver;
use crate::executor::Executor;
use crate::group::gate::DEFAULT_TARGET_WAIT;
use crate::threads::ThreadSettings;
use crate::worker::{Config, Policies, Runnable};

/// Long enough that a round costs well under 1%, and short enough to go unnoticed in a request.
const DEFAULT_ROUND: Duration = Duration::from_millis(1);

/// Below this a round costs more than its polls. Above it, budgets outgrow the bound on credit.
const ROUNDS: RangeInclusive<Duration> = Duration::from_micros(1)..=Duration::from_secs(1);

/// Longer than the kernel's usual time slice, so that a busy machine does not look like a stall.
const DEFAULT_STALL_THRESHOLD: Duration = Duration::from_millis(10);

/// Enough for several tasks on each worker to block at once, without crowding the cores.
const SPARE_THREADS_PER_WORKER: usize = 8;

/// A suspended poll takes no core, so there may be one for each of many heavy requests.
const SPARE_THREADS_WITH_PREEMPTION: usize = 64;

/// As in tokio.
const DEFAULT_MAX_BLOCKING_THREADS: usize = 512;
const DEFAULT_KEEP_ALIVE: Duration = Duration::from_secs(10);

/// A task names its worker in 16 bits.
const MOST_WORKERS: usize = u16::MAX as usize;

pub(super) fn check_round(setting: &'static str, round: Duration) -> Result<Nanos, OutOfRange> {
    if ROUNDS.contains(&round) {
        Ok(nanos(round))
    } else {
        Err(OutOfRange::new(
            setting,
            round,
            format!("from {:?} to {:?}", ROUNDS.start(), ROUNDS.end()),
        ))
    }
}

/// Configures and builds a [`Runtime`].
///
/// ```
/// let runtime = flyball::Builder::new_multi_thread()
///     .worker_threads(2)
///     .round(std::time::Duration::from_micros(500))
///     .build()?;
/// assert_eq!(runtime.block_on(async { 1 + 1 }), 2);
/// # std::io::Result::Ok(())
/// ```
pub struct Builder {
    config: Config,
    workers: Option<usize>,
    round: Option<Duration>,
    target_wait: Duration,
    cpu_quota: Option<CpuQuota>,
    preemption: Option<Preemption>,
    stall_threshold: Option<Duration>,
    max_spare_threads: Option<usize>,
    gains: Gains,
    rules: Option<PathBuf>,
}

impl Builder {
    /// A runtime with one worker, which runs on the thread that calls `block_on`.
    pub fn new_current_thread() -> Self {
        Self::new(false)
    }

    /// A runtime whose workers run on threads of their own.
    pub fn new_multi_thread() -> Self {
        Self::new(true)
    }

    fn new(multi_thread: bool) -> Self {
        let config = Config {
            multi_thread,
            workers: 1,
            name: None,
            local_thread: None,
            round: nanos(DEFAULT_ROUND),
            target_wait: nanos(DEFAULT_TARGET_WAIT),
            preemption: Preemption::Off,
            slices_all: false,
            cpu_quota: CpuQuota::Auto,
            stall_threshold: DEFAULT_STALL_THRESHOLD,
            max_spare_threads: 0,
            max_blocking_threads: DEFAULT_MAX_BLOCKING_THREADS,
            keep_alive: DEFAULT_KEEP_ALIVE,
            start_paused: false,
            has_timers: true,
            threads: ThreadSettings {
                name: Arc::new(|| "flyball-worker".to_owned()),
                stack_size: None,
                on_start: None,
                on_stop: None,
            },
            policies: Policies::default(),
            rules: None,
            driver: None,
            on_park: None,
            on_unpark: None,
            on_round: None,
            on_stall: None,
            #[cfg(tokio_unstable)]
            unstable: Default::default(),
        };
        Self {
            config,
            workers: None,
            round: None,
            target_wait: DEFAULT_TARGET_WAIT,
            cpu_quota: None,
            preemption: None,
            stall_threshold: None,
            max_spare_threads: None,
            gains: Gains::default(),
            rules: None,
        }
    }

    /// Sets the number of workers of a multi-thread runtime. The default is one for each core.
    ///
    /// # Panics
    ///
    /// Panics if `workers` is zero or above 65,535.
    #[track_caller]
    pub fn worker_threads(&mut self, workers: usize) -> &mut Self {
        assert!(
            workers > 0,
            "Worker threads cannot be set to 0: a runtime needs from 1 to {MOST_WORKERS}"
        );
        assert!(
            workers <= MOST_WORKERS,
            "Worker threads cannot be set to {workers}: a runtime needs from 1 to {MOST_WORKERS}"
        );
        self.workers = Some(workers);
        self
    }

    /// Sets τr°, the length that the controller holds a busy round to: from 1 µs to 1 s.
    ///
    /// The default is `FLYBALL_ROUND` if that is set, and otherwise 1 ms.
    pub fn round(&mut self, round: Duration) -> &mut Self {
        self.round = Some(round);
        self
    }

    /// Sets the wait for the CPU that [`admit`](crate::admit) holds an overloaded group at, unless
    /// the group has [its own](crate::GroupBuilder::target_wait): from 100 µs to 10 s. The default
    /// is 10 ms.
    pub fn target_wait(&mut self, target: Duration) -> &mut Self {
        self.target_wait = target;
        self
    }

    /// Sets the CPU quota under which a multi-thread runtime paces its long polls.
    ///
    /// The default is `FLYBALL_CPU_QUOTA` if that is set, and otherwise [`CpuQuota::Auto`].
    pub fn cpu_quota(&mut self, quota: CpuQuota) -> &mut Self {
        self.cpu_quota = Some(quota);
        self
    }

    /// Sets which long work a multi-thread runtime moves out of the way of other work. A
    /// current-thread runtime moves none.
    ///
    /// The default is `FLYBALL_PREEMPT` if that is set, and otherwise [`Preemption::Polls`].
    pub fn preemption(&mut self, preemption: Preemption) -> &mut Self {
        self.preemption = Some(preemption);
        self
    }

    /// Sets how long a poll that is not preempted may run before it is reported and, on a
    /// multi-thread runtime, before a spare thread takes over its worker. `Duration::MAX` turns
    /// both off, and preemption too unless that is asked for.
    ///
    /// The default is `FLYBALL_STALL_THRESHOLD` if that is set, and otherwise 10 ms.
    pub fn stall_threshold(&mut self, threshold: Duration) -> &mut Self {
        self.stall_threshold = Some(threshold);
        self
    }

    /// Sets how many polls can be under way apart from the workers: beside them, blocked or
    /// suspended. Each keeps a thread. The default is 64 for each worker, or 8 without preemption.
    pub fn max_spare_threads(&mut self, threads: usize) -> &mut Self {
        self.max_spare_threads = Some(threads);
        self
    }

    /// Names a TOML file that defines groups, and the tasks that join them. A thread takes up its
    /// edits for as long as the runtime lives.
    ///
    /// ```toml
    /// version = 1
    ///
    /// [[group]]
    /// name = "background"
    /// limit = 0.2
    /// future = ["shop::reindex::*"]  # or `spawned_at`, `crate` or `task`
    /// ```
    ///
    /// The default is `FLYBALL_RULES` if that is set, and otherwise no rules.
    pub fn rules(&mut self, path: impl Into<PathBuf>) -> &mut Self {
        self.rules = Some(path.into());
        self
    }

    /// Sets the gains of the cascade.
    pub fn gains(&mut self, gains: Gains) -> &mut Self {
        self.gains = gains;
        self
    }

    /// Replaces the PSC that orders the tasks of each group. `make` is called for each group on
    /// each worker.
    pub fn psc<P: Psc<Runnable>>(
        &mut self,
        make: impl Fn() -> P + Send + Sync + 'static,
    ) -> &mut Self {
        self.config.policies.psc = Some(Arc::new(move || Box::new(make())));
        self
    }

    /// Replaces the BCC that budgets the tasks of each group. Between groups the cascade stays.
    pub fn bcc<B: Bcc>(&mut self, make: impl Fn() -> B + Send + Sync + 'static) -> &mut Self {
        self.config.policies.bcc = Some(Arc::new(move || Box::new(make())));
        self
    }

    /// Replaces the policy that decides when the BCC computes new budgets.
    pub fn intervention<I: Intervention>(
        &mut self,
        make: impl Fn() -> I + Send + Sync + 'static,
    ) -> &mut Self {
        self.config.policies.intervention = Some(Arc::new(move || Box::new(make())));
        self
    }

    /// Calls `hook` with a worker's index and each round that it ends: of its groups when several
    /// compete, and otherwise of the one group's tasks. It runs between polls, so keep it short.
    pub fn on_round(&mut self, hook: impl Fn(usize, &Round) + Send + Sync + 'static) -> &mut Self {
        self.config.on_round = Some(Arc::new(hook));
        self
    }

    /// Calls `callback` for each stall, in place of the `tracing` warning. It runs on a thread of
    /// its own, while the poll goes on. A current-thread runtime starts threads for that only with
    /// a callback, and otherwise warns when the poll returns.
    pub fn on_stall(&mut self, callback: impl Fn(&Stall) + Send + Sync + 'static) -> &mut Self {
        self.config.on_stall = Some(Arc::new(callback));
        self
    }

    /// Has the workers wait for I/O through `driver`, which must serve no other runtime.
    pub fn driver(&mut self, driver: Arc<dyn Driver>) -> &mut Self {
        self.config.driver = Some(driver);
        self
    }

    /// Starts with the clock [paused](crate::time::pause). For a current-thread runtime, or to
    /// simulate preemption, one with a single worker and an explicit [`preemption`](Self::preemption).
    pub fn start_paused(&mut self, paused: bool) -> &mut Self {
        self.config.start_paused = paused;
        self
    }

    /// Turns timers on, as they are by default.
    pub fn enable_time(&mut self) -> &mut Self {
        self.config.has_timers = true;
        self
    }

    /// Makes creating a timer panic, as it does on a tokio runtime without `enable_time`.
    #[doc(hidden)] // For flyball-tokio.
    pub fn disable_time(&mut self) -> &mut Self {
        self.config.has_timers = false;
        self
    }

    /// As [`enable_time`](Self::enable_time), since I/O comes from the [`driver`](Self::driver).
    pub fn enable_all(&mut self) -> &mut Self {
        self.enable_time()
    }

    /// Names the runtime.
    ///
    /// # Panics
    ///
    /// Panics if `name` is blank.
    #[track_caller]
    pub fn name(&mut self, name: impl Into<String>) -> &mut Self {
        let name = name.into();
        assert!(!name.trim().is_empty(), "runtime name shouldn't be empty");
        self.config.name = Some(name);
        self
    }

    /// Bounds the pool for `spawn_blocking`, and the threads in `block_in_place`. The default is
    /// 512.
    ///
    /// # Panics
    ///
    /// Panics if `threads` is zero.
    #[track_caller]
    pub fn max_blocking_threads(&mut self, threads: usize) -> &mut Self {
        assert!(threads > 0, "Max blocking threads cannot be set to 0");
        self.config.max_blocking_threads = threads;
        self
    }

    /// Sets how long a blocking thread waits for work before it ends. The default is 10 s. A thread
    /// that has run a worker lives as long as the runtime.
    pub fn thread_keep_alive(&mut self, keep_alive: Duration) -> &mut Self {
        self.config.keep_alive = keep_alive;
        self
    }

    /// Names the worker and blocking threads. The default is `flyball-worker`.
    pub fn thread_name(&mut self, name: impl Into<String>) -> &mut Self {
        let name = name.into();
        self.thread_name_fn(move || name.clone())
    }

    /// Names each worker and blocking thread as it starts.
    pub fn thread_name_fn(
        &mut self,
        name: impl Fn() -> String + Send + Sync + 'static,
    ) -> &mut Self {
        self.config.threads.name = Arc::new(name);
        self
    }

    /// Sets the stack size of worker and blocking threads, in bytes.
    pub fn thread_stack_size(&mut self, bytes: usize) -> &mut Self {
        self.config.threads.stack_size = Some(bytes);
        self
    }

    /// Calls `hook` on each worker and blocking thread when it starts.
    pub fn on_thread_start(&mut self, hook: impl Fn() + Send + Sync + 'static) -> &mut Self {
        self.config.threads.on_start = Some(Arc::new(hook));
        self
    }

    /// Calls `hook` on each worker and blocking thread before it ends.
    pub fn on_thread_stop(&mut self, hook: impl Fn() + Send + Sync + 'static) -> &mut Self {
        self.config.threads.on_stop = Some(Arc::new(hook));
        self
    }

    /// Calls `hook` when a worker has nothing to do. If it spawns or wakes a task, the worker
    /// does not park.
    pub fn on_thread_park(&mut self, hook: impl Fn() + Send + Sync + 'static) -> &mut Self {
        self.config.on_park = Some(Arc::new(hook));
        self
    }

    /// Calls `hook` when a worker carries on after [`on_thread_park`](Self::on_thread_park).
    pub fn on_thread_unpark(&mut self, hook: impl Fn() + Send + Sync + 'static) -> &mut Self {
        self.config.on_unpark = Some(Arc::new(hook));
        self
    }

    #[cfg(tokio_unstable)]
    #[doc(hidden)] // For flyball-tokio.
    pub fn unstable(&mut self) -> &mut crate::worker::Options {
        &mut self.config.unstable
    }

    #[cfg(tokio_unstable)]
    #[doc(hidden)] // For flyball-tokio.
    #[track_caller]
    pub fn unhandled_panic(&mut self, behaviour: crate::raw::UnhandledPanic) {
        assert!(
            !self.config.multi_thread || matches!(behaviour, crate::raw::UnhandledPanic::Ignore),
            "UnhandledPanic::ShutdownRuntime is only supported in current thread runtime"
        );
        self.config.unstable.unhandled_panic = behaviour;
    }

    /// Builds the runtime, and starts its threads.
    ///
    /// # Errors
    ///
    /// Fails with [`io::ErrorKind::InvalidInput`] and an [`OutOfRange`] for a setting or a
    /// `FLYBALL_*` variable that is not allowed, and with the system's error if it refuses a
    /// thread. For a [`rules`](Self::rules) file that is bad or cannot be read, the error names
    /// the file, the line and the cause.
    pub fn build(&mut self) -> io::Result<Runtime> {
        start(self.checked()?, self.rules.clone())
    }

    /// Builds a runtime that stays on this thread.
    ///
    /// # Errors
    ///
    /// As [`build`](Self::build).
    ///
    /// # Panics
    ///
    /// Panics if the builder is for a multi-thread runtime.
    #[track_caller]
    pub fn build_local(&mut self, _options: LocalOptions) -> io::Result<LocalRuntime> {
        assert!(
            !self.config.multi_thread,
            "multi_thread is not supported for LocalRuntime; use `new_current_thread`"
        );
        let config = Config {
            local_thread: Some(thread::current().id()),
            ..self.checked()?
        };
        let runtime = start(config, self.rules.clone())?;
        Ok(LocalRuntime {
            runtime,
            thread_bound: PhantomData,
        })
    }

    pub(crate) fn checked(&self) -> Result<Config, OutOfRange> {
        let mut config = self.config.clone();
        config.policies.cascade = Cascade::new(self.gains)?;
        config.target_wait = check_target_wait(self.target_wait)?;
        let quota = self.cpu_quota.or(environment::cpu_quota()?);
        config.cpu_quota = quota.unwrap_or(CpuQuota::Auto).check("cpu_quota")?;
        if let Some((setting, round)) = choose("round", self.round, environment::ROUND)? {
            config.round = check_round(setting, round)?;
        }
        if let Some((setting, threshold)) = choose(
            "stall_threshold",
            self.stall_threshold,
            environment::STALL_THRESHOLD,
        )? {
            if threshold.is_zero() {
                return Err(OutOfRange::new(setting, threshold, "above zero"));
            }
            config.stall_threshold = threshold;
        }
        let from_environment = environment::preemption()?;
        if config.multi_thread {
            let cores = || thread::available_parallelism().map_or(1, NonZeroUsize::get);
            config.workers = self.workers.unwrap_or_else(cores);
            if config.start_paused && (self.workers != Some(1) || self.preemption.is_none()) {
                let allowed = "false unless the runtime is `current_thread`, or sets one worker and `preemption`";
                return Err(OutOfRange::new("start_paused", true, allowed));
            }
            let default = (config.stall_threshold < Duration::MAX).then_some(Preemption::Polls);
            let wanted = self.preemption.or(from_environment).or(default);
            config.preemption = wanted.unwrap_or(Preemption::Off);
            config.slices_all = config.start_paused;
            let spare_threads = match config.preemption {
                Preemption::Off => SPARE_THREADS_PER_WORKER,
                _ => SPARE_THREADS_WITH_PREEMPTION,
            };
            config.max_spare_threads = self
                .max_spare_threads
                .unwrap_or(spare_threads * config.workers);
        }
        Ok(config)
    }
}

/// The value that the code set, or else that of the variable, with the name to blame for it.
fn choose(
    setting: &'static str,
    value: Option<Duration>,
    variable: &'static str,
) -> Result<Option<(&'static str, Duration)>, OutOfRange> {
    let from_environment = environment::duration(variable)?.map(|value| (variable, value));
    Ok(value.map(|value| (setting, value)).or(from_environment))
}

fn start(mut config: Config, rules: Option<PathBuf>) -> io::Result<Runtime> {
    #[cfg(all(feature = "inspect", unix))]
    let exports = crate::observe::inspect::Request::from_environment()?;
    let follow = |path: PathBuf| crate::rules::follow(&path, config.workers);
    let rules = rules.or_else(environment::rules).map(follow).transpose()?;
    let (rules, rules_file) = rules.unzip();
    config.rules = rules;
    let executor = Executor::new(config);
    executor.follow_edits();
    if executor.config.multi_thread {
        executor.start_threads().map_err(|error| {
            io::Error::new(
                error.kind(),
                format!("could not start the runtime's threads: {error}"),
            )
        })?;
    }
    #[cfg(all(feature = "inspect", unix))]
    exports.open(&executor);
    Ok(Runtime {
        handle: Handle(executor),
        patience: None,
        _rules_file: rules_file,
    })
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("multi_thread", &self.config.multi_thread)
            .field("worker_threads", &self.workers)
            .field("round", &self.round)
            .field("stall_threshold", &self.stall_threshold)
            .field("gains", &self.gains)
            .finish_non_exhaustive()
    }
}
