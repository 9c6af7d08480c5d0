//! The metrics that tokio has only with `--cfg tokio_unstable`.
//!
//! A method that takes a worker or a bucket panics if there is no such one.

use std::ops::Range;
use std::thread::ThreadId;
use std::time::Duration;

use super::RuntimeMetrics;
use crate::driver::{Driver, DriverCounts};
use crate::threads::PoolCounts;
use crate::worker::{Buckets, Workers};

impl RuntimeMetrics {
    fn workers(&self) -> &Workers {
        &self.0.0
    }

    fn driver(&self) -> DriverCounts {
        let driver = self.workers().driver();
        driver.map(Driver::counts).unwrap_or_default()
    }

    fn pool(&self) -> PoolCounts {
        self.workers().threads.counts()
    }

    fn poll_time_buckets(&self) -> Option<&Buckets> {
        self.workers().config.unstable.poll_time_histogram.as_ref()
    }

    fn latency_buckets(&self) -> Option<&Buckets> {
        let options = &self.workers().config.unstable;
        options.schedule_latency_histogram.as_ref()
    }

    /// The threads that are in a blocking job or free to take one, those for file I/O included.
    pub fn num_blocking_threads(&self) -> usize {
        self.pool().threads + self.driver().blocking_threads
    }

    /// How many of those are free.
    pub fn num_idle_blocking_threads(&self) -> usize {
        self.pool().idle + self.driver().idle_blocking_threads
    }

    /// The blocking jobs that wait for a thread.
    pub fn blocking_queue_depth(&self) -> usize {
        self.pool().queued + self.driver().blocking_queue_depth
    }

    /// The tasks that have ever been spawned, without blocking jobs and those of a `LocalSet`.
    pub fn spawned_tasks_count(&self) -> u64 {
        let workers = self.workers();
        let spawned = |worker| {
            workers.tally(worker, |it| it.arrivals.spawned)
                + workers.remote_arrivals(worker).spawned
        };
        (0..workers.count()).map(spawned).sum()
    }

    /// How often a task has been spawned or woken by a thread that runs no worker.
    pub fn remote_schedule_count(&self) -> u64 {
        let workers = self.workers();
        let arrivals = (0..workers.count()).map(|worker| workers.remote_arrivals(worker).all);
        arrivals.sum()
    }

    /// How often a poll has used up its cooperative budget.
    pub fn budget_forced_yield_count(&self) -> u64 {
        self.driver().budget_forced_yields
    }

    /// The thread that runs a worker, or that ran it last. Preemption changes it.
    pub fn worker_thread_id(&self, worker: usize) -> Option<ThreadId> {
        self.workers().tally(worker, |it| it.thread)
    }

    /// The tasks that wait in a worker's queue.
    pub fn worker_local_queue_depth(&self, worker: usize) -> usize {
        self.workers().queue_depth(worker)
    }

    /// How often a worker has parked with no task polled since it last did.
    pub fn worker_noop_count(&self, worker: usize) -> u64 {
        self.workers().tally(worker, |it| it.idle_parks.get())
    }

    /// The tasks that a worker has stolen.
    pub fn worker_steal_count(&self, worker: usize) -> u64 {
        self.workers().tally(worker, |it| it.stolen)
    }

    /// How often a worker has stolen at least one task.
    pub fn worker_steal_operations(&self, worker: usize) -> u64 {
        self.workers().tally(worker, |it| it.thefts)
    }

    /// The polls of tasks that have ended on a worker. One that was preempted counts once.
    pub fn worker_poll_count(&self, worker: usize) -> u64 {
        self.workers().tally(worker, |it| it.polls)
    }

    /// How often a worker has queued a task that was spawned or woken on it, or that yielded.
    pub fn worker_local_schedule_count(&self, worker: usize) -> u64 {
        self.workers().tally(worker, |it| it.arrivals.all)
    }

    /// Zero: a worker's queue has no bound to overflow.
    pub fn worker_overflow_count(&self, worker: usize) -> u64 {
        self.workers().tally(worker, |_| 0)
    }

    /// A moving average of a worker's poll times.
    pub fn worker_mean_poll_time(&self, worker: usize) -> Duration {
        self.workers().tally(worker, |it| it.mean_poll_time())
    }

    /// Whether the runtime was built with a histogram of poll times.
    pub fn poll_time_histogram_enabled(&self) -> bool {
        self.poll_time_buckets().is_some()
    }

    /// The number of its buckets, or zero without it.
    pub fn poll_time_histogram_num_buckets(&self) -> usize {
        self.poll_time_buckets().map_or(0, Buckets::count)
    }

    /// The times that one of its buckets counts, or an empty range without it.
    #[track_caller]
    pub fn poll_time_histogram_bucket_range(&self, bucket: usize) -> Range<Duration> {
        range(self.poll_time_buckets(), bucket)
    }

    /// A worker's polls in one of its buckets, or zero without it.
    #[track_caller]
    pub fn poll_time_histogram_bucket_count(&self, worker: usize, bucket: usize) -> u64 {
        // A bad bucket must not panic under the worker's lock.
        range(self.poll_time_buckets(), bucket);
        self.workers().tally(worker, |tally| {
            let times = tally.poll_times.as_ref();
            times.map_or(0, |(_, counts)| counts[bucket])
        })
    }

    /// Whether the runtime was built with a histogram of the waits from ready to polled.
    pub fn schedule_latency_histogram_enabled(&self) -> bool {
        self.latency_buckets().is_some()
    }

    /// The number of its buckets, or zero without it.
    pub fn schedule_latency_histogram_num_buckets(&self) -> usize {
        self.latency_buckets().map_or(0, Buckets::count)
    }

    /// The waits that one of its buckets counts, or an empty range without it.
    #[track_caller]
    pub fn schedule_latency_histogram_bucket_range(&self, bucket: usize) -> Range<Duration> {
        range(self.latency_buckets(), bucket)
    }

    /// A worker's waits in one of its buckets, or zero without it.
    pub fn schedule_latency_histogram_bucket_count(&self, worker: usize, bucket: usize) -> u64 {
        self.workers().schedule_latency_count(worker, bucket)
    }

    /// The descriptors that the program has ever registered for I/O.
    pub fn io_driver_fd_registered_count(&self) -> u64 {
        self.driver().descriptors_registered
    }

    /// How many of those it has deregistered.
    pub fn io_driver_fd_deregistered_count(&self) -> u64 {
        self.driver().descriptors_deregistered
    }

    /// The readiness events that they have had.
    pub fn io_driver_ready_count(&self) -> u64 {
        self.driver().ready_events
    }
}

#[track_caller]
fn range(buckets: Option<&Buckets>, bucket: usize) -> Range<Duration> {
    match buckets {
        Some(buckets) => buckets.range(bucket),
        None => Range::default(),
    }
}

macro_rules! former_names {
    ($($old:ident = $new:ident($($argument:ident),*) -> $result:ty;)*) => {
        impl RuntimeMetrics {$(
            #[doc(hidden)]
            #[deprecated = "tokio has renamed this method"]
            pub fn $old(&self $(, $argument: usize)*) -> $result {
                self.$new($($argument),*)
            }
        )*}
    };
}

former_names! {
    active_tasks_count = num_alive_tasks() -> usize;
    injection_queue_depth = global_queue_depth() -> usize;
    poll_count_histogram_enabled = poll_time_histogram_enabled() -> bool;
    poll_count_histogram_num_buckets = poll_time_histogram_num_buckets() -> usize;
    poll_count_histogram_bucket_range = poll_time_histogram_bucket_range(bucket) -> Range<Duration>;
    poll_count_histogram_bucket_count = poll_time_histogram_bucket_count(worker, bucket) -> u64;
}
