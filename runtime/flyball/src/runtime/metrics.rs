#[cfg(tokio_unstable)]
mod unstable;

use std::time::Duration;

use super::Handle;

/// Reads the counters that tokio's type of the same name has.
#[derive(Clone, Debug)]
pub struct RuntimeMetrics(pub(super) Handle);

impl RuntimeMetrics {
    /// The number of workers.
    pub fn num_workers(&self) -> usize {
        self.0.0.count()
    }

    /// The number of tasks that have been spawned and have not ended.
    pub fn num_alive_tasks(&self) -> usize {
        self.0.0.alive_tasks()
    }

    /// The number of tasks that other threads have sent and no worker has taken in yet.
    pub fn global_queue_depth(&self) -> usize {
        self.0.0.inbox_depth()
    }

    /// The sum of a worker's poll times.
    ///
    /// # Panics
    ///
    /// Panics unless `worker` is below [`num_workers`](Self::num_workers).
    pub fn worker_total_busy_duration(&self, worker: usize) -> Duration {
        Duration::from_nanos(self.0.0.report(worker).busy)
    }

    /// How often a worker has parked.
    ///
    /// # Panics
    ///
    /// Panics unless `worker` is below [`num_workers`](Self::num_workers).
    pub fn worker_park_count(&self, worker: usize) -> u64 {
        self.worker_park_unpark_count(worker).div_ceil(2)
    }

    /// How often a worker has parked and unparked. It is odd while the worker is parked.
    ///
    /// # Panics
    ///
    /// Panics unless `worker` is below [`num_workers`](Self::num_workers).
    pub fn worker_park_unpark_count(&self, worker: usize) -> u64 {
        self.0.0.report(worker).parks_and_unparks
    }
}
