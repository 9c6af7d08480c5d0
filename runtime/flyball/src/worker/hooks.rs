//! The options of tokio's unstable API, and how a runtime's tasks come to obey them.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use flyball_control::nanos;

use super::tally::Buckets;
use super::{Workers, context};
use crate::raw::probe::{Kind, Observer, TaskMeta};
use crate::raw::{Fuse, Info, UnhandledPanic};

/// A function that is told of a task.
pub type TaskHook = Arc<dyn Fn(&TaskMeta<'_>) + Send + Sync>;

/// Each field stands for the method of tokio's builder that has a name like it.
#[derive(Clone, Default)]
#[non_exhaustive]
#[allow(missing_docs)]
pub struct Options {
    pub on_task_spawn: Option<TaskHook>,
    pub on_before_task_poll: Option<TaskHook>,
    pub on_after_task_poll: Option<TaskHook>,
    pub on_task_terminate: Option<TaskHook>,
    pub(crate) unhandled_panic: UnhandledPanic,
    pub disable_lifo_slot: bool,
    pub track_task_schedule_latency: bool,
    pub poll_time_histogram: Option<Buckets>,
    pub schedule_latency_histogram: Option<Buckets>,
}

/// Observes the tasks of one runtime.
pub(super) struct Hooks {
    options: Options,
    fuse: Option<Fuse>,
    /// For each worker, the count in each bucket.
    latencies: Vec<Vec<AtomicU64>>,
}

/// As in tokio, the one hook that hears of a blocking job.
struct OnTerminate(TaskHook);

impl Hooks {
    /// There are none unless an option needs them, so that tasks go without a probe.
    pub(super) fn new(options: &Options, workers: usize) -> Option<Arc<Self>> {
        let buckets = (options.schedule_latency_histogram.as_ref()).map_or(0, Buckets::count);
        let counts = |_| (0..buckets).map(|_| AtomicU64::new(0)).collect();
        let hooks = Self {
            options: options.clone(),
            fuse: Fuse::for_behaviour(&options.unhandled_panic),
            latencies: (0..workers).map(counts).collect(),
        };
        let is_needed = options.on_task_spawn.is_some()
            || options.on_before_task_poll.is_some()
            || options.on_after_task_poll.is_some()
            || options.on_task_terminate.is_some()
            || hooks.fuse.is_some()
            || hooks.tracks_latency();
        is_needed.then(|| Arc::new(hooks))
    }
}

fn call(hook: Option<&TaskHook>, task: &TaskMeta<'_>) {
    if let Some(hook) = hook {
        hook(task);
    }
}

impl Observer for Hooks {
    fn tracks_latency(&self) -> bool {
        let options = &self.options;
        options.track_task_schedule_latency || options.schedule_latency_histogram.is_some()
    }

    fn before_poll(&self, task: &TaskMeta<'_>) {
        if let (Some(buckets), Some(latency), Some(worker)) = (
            &self.options.schedule_latency_histogram,
            task.schedule_latency(),
            context::with_lease(|lease| lease.index),
        ) {
            self.latencies[worker][buckets.find(nanos(latency))].fetch_add(1, Relaxed);
        }
        call(self.options.on_before_task_poll.as_ref(), task);
    }

    fn after_poll(&self, task: &TaskMeta<'_>) {
        call(self.options.on_after_task_poll.as_ref(), task);
    }

    fn panicked(&self) {
        self.fuse.iter().for_each(Fuse::panicked);
    }

    fn terminated(&self, task: &TaskMeta<'_>) {
        call(self.options.on_task_terminate.as_ref(), task);
    }
}

impl Observer for OnTerminate {
    fn terminated(&self, task: &TaskMeta<'_>) {
        self.0(task);
    }
}

impl Workers {
    /// Prepares a task of `size` bytes that is about to be spawned, and calls the hook for that.
    #[inline]
    pub(crate) fn instrument(&self, info: Info, kind: Kind, size: usize) -> Info {
        let observer = self.hooks.as_ref().and_then(|hooks| match kind {
            Kind::Blocking => {
                let hook = hooks.options.on_task_terminate.clone()?;
                Some(Arc::new(OnTerminate(hook)) as Arc<dyn Observer>)
            }
            _ => {
                call(hooks.options.on_task_spawn.as_ref(), &TaskMeta::of(&info));
                Some(Arc::clone(hooks) as _)
            }
        });
        info.instrumented(kind, size, observer)
    }

    /// Whether a task has panicked on a runtime that is to stop then.
    #[inline]
    pub(crate) fn has_unhandled_panic(&self) -> bool {
        let fuse = self.hooks.as_ref().and_then(|hooks| hooks.fuse.as_ref());
        fuse.is_some_and(Fuse::is_blown)
    }

    pub(crate) fn schedule_latency_count(&self, worker: usize, bucket: usize) -> u64 {
        let counts = self.hooks.as_ref().map(|hooks| &hooks.latencies[worker]);
        (counts.filter(|counts| !counts.is_empty())).map_or(0, |it| it[bucket].load(Relaxed))
    }
}
