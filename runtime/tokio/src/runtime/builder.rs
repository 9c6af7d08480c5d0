//! Configures Flyball and the tokio runtime that serves as its driver.

#[cfg(tokio_unstable)]
mod unstable;

use std::ffi::OsStr;
use std::num::NonZeroU16;
use std::sync::Arc;
use std::time::Duration;
use std::{env, fmt, io};

use super::{LocalOptions, LocalRuntime, Runtime};
use crate::driver::{Settings, TokioDriver};

const WORKER_THREADS: &str = "TOKIO_WORKER_THREADS";

/// Builds a [`Runtime`] or a [`LocalRuntime`].
///
/// Options for threads apply to Flyball's threads, and to those on which tokio does file I/O and
/// name look-ups.
pub struct Builder {
    flyball: flyball::Builder,
    tokio: real_tokio::runtime::Builder,
    settings: Settings,
    /// What is wrong with `TOKIO_WORKER_THREADS`, unless the program overrides it.
    bad_worker_threads: Option<String>,
    #[cfg(tokio_unstable)]
    deferred: unstable::Deferred,
}

impl Builder {
    /// A runtime whose tasks run on the thread that calls [`Runtime::block_on`].
    pub fn new_current_thread() -> Self {
        Self::new(flyball::Builder::new_current_thread())
    }

    /// A runtime with as many workers as `TOKIO_WORKER_THREADS` says, or one for each core.
    pub fn new_multi_thread() -> Self {
        let mut builder = Self::new(flyball::Builder::new_multi_thread());
        match env::var_os(WORKER_THREADS).map(|value| parse_worker_threads(&value)) {
            Some(Ok(count)) => _ = builder.worker_threads(count.get().into()),
            Some(Err(message)) => builder.bad_worker_threads = Some(message),
            None => {}
        }
        builder
    }

    fn new(mut flyball: flyball::Builder) -> Self {
        flyball.disable_time();
        Self {
            flyball,
            tokio: real_tokio::runtime::Builder::new_current_thread(),
            settings: Settings::default(),
            bad_worker_threads: None,
            #[cfg(tokio_unstable)]
            deferred: Default::default(),
        }
    }

    /// Sets the options that only Flyball has. Tokio has no such method.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use flyball_tokio as tokio;
    /// let runtime = tokio::runtime::Builder::new_multi_thread()
    ///     .enable_all()
    ///     .flyball(|flyball| flyball.round(Duration::from_micros(500)))
    ///     .build()?;
    /// # std::io::Result::Ok(())
    /// ```
    pub fn flyball(
        &mut self,
        configure: impl FnOnce(&mut flyball::Builder) -> &mut flyball::Builder,
    ) -> &mut Self {
        configure(&mut self.flyball);
        self
    }

    /// Enables I/O and timers.
    pub fn enable_all(&mut self) -> &mut Self {
        self.enable_io().enable_time()
    }

    /// Enables sockets, signals and child processes.
    pub fn enable_io(&mut self) -> &mut Self {
        self.settings.io = true;
        self
    }

    /// Enables timers.
    pub fn enable_time(&mut self) -> &mut Self {
        self.flyball.enable_time();
        self
    }

    /// Starts with the clock paused. Only a current-thread runtime can.
    #[cfg(feature = "test-util")]
    pub fn start_paused(&mut self, start_paused: bool) -> &mut Self {
        self.flyball.start_paused(start_paused);
        self.settings.start_paused = start_paused;
        self
    }

    /// Sets the number of workers of a multi-thread runtime.
    ///
    /// # Panics
    ///
    /// If `val` is zero.
    #[track_caller]
    pub fn worker_threads(&mut self, val: usize) -> &mut Self {
        self.flyball.worker_threads(val);
        self.bad_worker_threads = None;
        self
    }

    /// Bounds the threads of `spawn_blocking` and, separately, those of tokio's file I/O.
    ///
    /// # Panics
    ///
    /// If `val` is zero.
    #[track_caller]
    pub fn max_blocking_threads(&mut self, val: usize) -> &mut Self {
        self.tokio.max_blocking_threads(val);
        self.flyball.max_blocking_threads(val);
        self
    }

    /// Names the runtime.
    ///
    /// # Panics
    ///
    /// If `val` is blank.
    #[track_caller]
    pub fn name(&mut self, val: impl Into<String>) -> &mut Self {
        self.flyball.name(val);
        self
    }

    /// Names the runtime's threads.
    pub fn thread_name(&mut self, val: impl Into<String>) -> &mut Self {
        let name = val.into();
        self.thread_name_fn(move || name.clone())
    }

    /// Names each of the runtime's threads with a call to `f`.
    pub fn thread_name_fn<F>(&mut self, f: F) -> &mut Self
    where
        F: Fn() -> String + Send + Sync + 'static,
    {
        let (ours, tokios) = share(f);
        self.flyball.thread_name_fn(ours);
        self.tokio.thread_name_fn(tokios);
        self
    }

    /// Sets the stack size of the runtime's threads, in bytes.
    pub fn thread_stack_size(&mut self, val: usize) -> &mut Self {
        self.flyball.thread_stack_size(val);
        self.tokio.thread_stack_size(val);
        self
    }

    /// Sets how long an idle blocking thread lives.
    pub fn thread_keep_alive(&mut self, duration: Duration) -> &mut Self {
        self.flyball.thread_keep_alive(duration);
        self.tokio.thread_keep_alive(duration);
        self
    }

    /// Calls `f` on each new thread before it does any work.
    pub fn on_thread_start<F>(&mut self, f: F) -> &mut Self
    where
        F: Fn() + Send + Sync + 'static,
    {
        let (ours, tokios) = share(f);
        self.flyball.on_thread_start(ours);
        self.settings.on_thread_start = Some(Arc::new(tokios));
        self
    }

    /// Calls `f` on each thread before it ends.
    pub fn on_thread_stop<F>(&mut self, f: F) -> &mut Self
    where
        F: Fn() + Send + Sync + 'static,
    {
        let (ours, tokios) = share(f);
        self.flyball.on_thread_stop(ours);
        self.settings.on_thread_stop = Some(Arc::new(tokios));
        self
    }

    /// Calls `f` when a worker is about to sleep.
    pub fn on_thread_park<F>(&mut self, f: F) -> &mut Self
    where
        F: Fn() + Send + Sync + 'static,
    {
        self.flyball.on_thread_park(f);
        self
    }

    /// Calls `f` when a worker has slept.
    pub fn on_thread_unpark<F>(&mut self, f: F) -> &mut Self
    where
        F: Fn() + Send + Sync + 'static,
    {
        self.flyball.on_thread_unpark(f);
        self
    }

    /// Has no effect: Flyball takes in tasks from other threads by elapsed time.
    ///
    /// # Panics
    ///
    /// If `val` is zero.
    #[track_caller]
    pub fn global_queue_interval(&mut self, val: u32) -> &mut Self {
        assert!(val > 0, "global_queue_interval must be greater than 0");
        self
    }

    /// Has no effect: Flyball checks timers and I/O by elapsed time.
    ///
    /// # Panics
    ///
    /// If `val` is zero.
    #[track_caller]
    pub fn event_interval(&mut self, val: u32) -> &mut Self {
        assert!(val > 0, "event_interval must be greater than 0");
        self
    }

    /// Bounds the I/O events taken in one check.
    ///
    /// # Panics
    ///
    /// If `capacity` is zero.
    #[track_caller]
    pub fn max_io_events_per_tick(&mut self, capacity: usize) -> &mut Self {
        self.tokio.max_io_events_per_tick(capacity);
        self
    }

    /// Bounds the I/O events taken in a check that does not wait. Needs tokio 1.54 to have effect.
    ///
    /// # Panics
    ///
    /// If `capacity` is zero.
    #[track_caller]
    pub fn max_io_events_per_busy_tick(&mut self, capacity: usize) -> &mut Self {
        /// Stands in where tokio has no method of this name.
        #[allow(dead_code)]
        trait OlderTokio {
            fn max_io_events_per_busy_tick(&mut self, _: usize) {}
        }
        impl OlderTokio for real_tokio::runtime::Builder {}

        self.tokio.max_io_events_per_busy_tick(capacity);
        self
    }

    /// Builds the runtime.
    ///
    /// # Errors
    ///
    /// If the OS refuses a resource, or a variable in the environment is malformed.
    pub fn build(&mut self) -> io::Result<Runtime> {
        let driver = self.add_driver()?;
        let runtime = self.flyball.build()?;
        driver.attach(runtime.handle());
        Ok(Runtime::wrap(runtime))
    }

    /// Builds a runtime whose tasks need not be `Send`.
    ///
    /// # Errors
    ///
    /// As for [`build`](Self::build).
    ///
    /// # Panics
    ///
    /// If the builder is for a multi-thread runtime.
    #[track_caller]
    pub fn build_local(&mut self, options: LocalOptions) -> io::Result<LocalRuntime> {
        let driver = self.add_driver()?;
        let runtime = self.flyball.build_local(options)?;
        driver.attach(runtime.handle());
        Ok(LocalRuntime::wrap(runtime))
    }

    fn add_driver(&mut self) -> io::Result<Arc<TokioDriver>> {
        if let Some(message) = &self.bad_worker_threads {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, &**message));
        }
        #[cfg(tokio_unstable)]
        self.apply_deferred()?;
        let driver = Arc::new(TokioDriver::new(&mut self.tokio, &self.settings)?);
        self.flyball.driver(driver.clone());
        Ok(driver)
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.flyball.fmt(f)
    }
}

fn parse_worker_threads(value: &OsStr) -> Result<NonZeroU16, String> {
    let count = value.to_str().and_then(|text| text.parse().ok());
    count.ok_or_else(|| {
        format!(
            "{WORKER_THREADS} is `{}`: set it to a whole number from 1 to 65535, or unset it",
            value.to_string_lossy()
        )
    })
}

/// Two callbacks that both call `f`.
fn share<T, F>(f: F) -> (impl Fn() -> T + Send + Sync, impl Fn() -> T + Send + Sync)
where
    F: Fn() -> T + Send + Sync,
{
    let first = Arc::new(f);
    let second = first.clone();
    (move || first(), move || second())
}
