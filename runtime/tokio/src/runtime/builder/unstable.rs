//! The options that tokio has only with `--cfg tokio_unstable`.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use flyball::unstable::{Buckets, TaskMeta, UnhandledPanic};
use real_tokio::runtime::{
    Builder as TokioBuilder, HistogramConfiguration, HistogramScale, RngSeed,
};

use super::Builder;
use crate::driver::unstable::with_bare_runtime;

/// The options that take effect only when the runtime is built.
#[derive(Default)]
pub(super) struct Deferred {
    poll_times: Histogram,
    schedule_latencies: Histogram,
    /// Has the seed, and nothing else.
    seeded: Option<TokioBuilder>,
}

/// Tokio's configuration is opaque, so a runtime that is built with it is asked for the buckets.
struct Histogram {
    is_enabled: bool,
    layout: TokioBuilder,
}

impl Default for Histogram {
    fn default() -> Self {
        Self {
            is_enabled: false,
            layout: TokioBuilder::new_current_thread(),
        }
    }
}

impl Histogram {
    fn buckets(&mut self, name: &str) -> io::Result<Option<Buckets>> {
        if !self.is_enabled {
            return Ok(None);
        }
        let layout = self.layout.enable_metrics_poll_time_histogram();
        let metrics = with_bare_runtime(layout, |runtime| runtime.metrics())?;
        let count = metrics.poll_time_histogram_num_buckets();
        let starts = (1..count).map(|it| metrics.poll_time_histogram_bucket_range(it).start);
        let buckets = Buckets::new(starts).filter(|_| count > 0);
        buckets.map(Some).ok_or_else(|| {
            let fault = format!("the {name} histogram needs at least one bucket, and none empty");
            io::Error::new(io::ErrorKind::InvalidInput, fault)
        })
    }
}

impl Builder {
    pub(super) fn apply_deferred(&mut self) -> io::Result<()> {
        let (deferred, options) = (&mut self.deferred, self.flyball.unstable());
        options.poll_time_histogram = deferred.poll_times.buckets("poll time")?;
        options.schedule_latency_histogram =
            deferred.schedule_latencies.buckets("schedule latency")?;
        if let Some(seeded) = &mut deferred.seeded {
            self.settings.seeds = Some(with_bare_runtime(seeded, |it| it.handle().clone())?);
        }
        Ok(())
    }

    /// Calls `f` as each task is spawned, on the thread that spawns it.
    pub fn on_task_spawn<F>(&mut self, f: F) -> &mut Self
    where
        F: Fn(&TaskMeta<'_>) + Send + Sync + 'static,
    {
        self.flyball.unstable().on_task_spawn = Some(Arc::new(f));
        self
    }

    /// Calls `f` before each poll of a task, as part of that poll.
    pub fn on_before_task_poll<F>(&mut self, f: F) -> &mut Self
    where
        F: Fn(&TaskMeta<'_>) + Send + Sync + 'static,
    {
        self.flyball.unstable().on_before_task_poll = Some(Arc::new(f));
        self
    }

    /// Calls `f` after each poll of a task, as part of that poll.
    pub fn on_after_task_poll<F>(&mut self, f: F) -> &mut Self
    where
        F: Fn(&TaskMeta<'_>) + Send + Sync + 'static,
    {
        self.flyball.unstable().on_after_task_poll = Some(Arc::new(f));
        self
    }

    /// Calls `f` when a task or a blocking job has ended, in whatever way.
    pub fn on_task_terminate<F>(&mut self, f: F) -> &mut Self
    where
        F: Fn(&TaskMeta<'_>) + Send + Sync + 'static,
    {
        self.flyball.unstable().on_task_terminate = Some(Arc::new(f));
        self
    }

    /// Sets what follows when a task panics.
    ///
    /// # Panics
    ///
    /// If a multi-thread runtime is to shut down.
    #[track_caller]
    pub fn unhandled_panic(&mut self, behavior: UnhandledPanic) -> &mut Self {
        self.flyball.unhandled_panic(behavior);
        self
    }

    /// Seeds the choices of `select!`.
    pub fn rng_seed(&mut self, seed: RngSeed) -> &mut Self {
        self.tokio.rng_seed(seed.clone());
        let seeded = TokioBuilder::new_current_thread();
        self.deferred.seeded.insert(seeded).rng_seed(seed);
        self
    }

    /// Has every woken task wait its turn, where one may otherwise run straight after its waker.
    pub fn disable_lifo_slot(&mut self) -> &mut Self {
        self.flyball.unstable().disable_lifo_slot = true;
        self
    }

    /// Has no effect: a worker that expects a long poll always has a parked one see to I/O.
    pub fn enable_eager_driver_handoff(&mut self) -> &mut Self {
        self
    }

    /// Has no effect: blocking jobs have one queue.
    pub fn enable_sharded_blocking_queue(&mut self) -> &mut Self {
        self
    }

    /// As [`enable_time`](Self::enable_time): each worker has its own timers anyway.
    pub fn enable_alt_timer(&mut self) -> &mut Self {
        self.enable_time()
    }

    /// As [`enable_io`](Self::enable_io): files stay on the blocking pool.
    pub fn enable_io_uring(&mut self) -> &mut Self {
        self.enable_io()
    }

    /// Keeps a histogram of each worker's poll times.
    pub fn enable_metrics_poll_time_histogram(&mut self) -> &mut Self {
        self.deferred.poll_times.is_enabled = true;
        self
    }

    /// Sets the buckets of that histogram.
    pub fn metrics_poll_time_histogram_configuration(
        &mut self,
        configuration: HistogramConfiguration,
    ) -> &mut Self {
        let layout = &mut self.deferred.poll_times.layout;
        layout.metrics_poll_time_histogram_configuration(configuration);
        self
    }

    /// Tells the poll hooks how long the task waited.
    pub fn track_task_schedule_latency(&mut self) -> &mut Self {
        self.flyball.unstable().track_task_schedule_latency = true;
        self
    }

    /// Keeps a histogram, for each worker, of how long tasks wait from ready to polled.
    pub fn enable_metrics_schedule_latency_histogram(&mut self) -> &mut Self {
        self.deferred.schedule_latencies.is_enabled = true;
        self
    }

    /// Sets the buckets of that histogram.
    pub fn metrics_schedule_latency_histogram_configuration(
        &mut self,
        configuration: HistogramConfiguration,
    ) -> &mut Self {
        let layout = &mut self.deferred.schedule_latencies.layout;
        layout.metrics_poll_time_histogram_configuration(configuration);
        self
    }

    #[doc(hidden)]
    #[deprecated = "use `enable_metrics_poll_time_histogram`"]
    pub fn enable_metrics_poll_count_histogram(&mut self) -> &mut Self {
        self.enable_metrics_poll_time_histogram()
    }
}

macro_rules! former_layout_options {
    ($($option:ident: $type:ty),*) => {
        impl Builder {$(
            #[doc(hidden)]
            #[deprecated = "use `metrics_poll_time_histogram_configuration`"]
            #[allow(deprecated)]
            pub fn $option(&mut self, value: $type) -> &mut Self {
                self.deferred.poll_times.layout.$option(value);
                self
            }
        )*}
    };
}

former_layout_options! {
    metrics_poll_count_histogram_scale: HistogramScale,
    metrics_poll_count_histogram_resolution: Duration,
    metrics_poll_count_histogram_buckets: usize
}
