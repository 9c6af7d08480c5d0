//! The executors that are measured, each behind the same few functions.

#![expect(
    clippy::duplicate_mod,
    reason = "one body for each workload is compiled for each executor"
)]

mod async_executor;
mod flyball;
#[cfg(feature = "monoio")]
mod monoio;
mod tokio;

use std::io;
use std::time::Duration;

use crate::{Crowd, CrowdPolls, Served, Stream, Workload};

/// An executor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Runtime {
    /// Flyball through `flyball-tokio`, with default settings.
    Flyball,
    /// Tokio with default settings.
    Tokio,
    /// A second tokio runtime. Its ratio to the first is the noise of the method.
    TokioAgain,
    /// async-executor, with async-io and blocking.
    AsyncExecutor,
    /// Monoio, on io_uring where the kernel allows it.
    #[cfg(feature = "monoio")]
    Monoio,
}

/// The threads that an executor runs on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Flavor {
    /// The thread that calls `block_on`.
    CurrentThread,
    /// A multi-thread runtime with one worker.
    OneWorker,
    /// A multi-thread runtime with two workers.
    TwoWorkers,
}

impl Flavor {
    fn workers(self) -> Option<usize> {
        match self {
            Self::CurrentThread => None,
            Self::OneWorker => Some(1),
            Self::TwoWorkers => Some(2),
        }
    }
}

/// A running executor.
pub trait Runner {
    /// Runs `workload` once in a spawned task, and returns how long it took.
    fn run(&mut self, workload: Workload) -> Duration {
        self.run_sized(workload, workload.operations())
    }

    /// The same for a multiple of the workload's usual number of operations.
    fn run_sized(&mut self, workload: Workload, operations: usize) -> Duration;
}

/// What all the threads of the process have used.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    /// The times that one of them slept and was woken.
    pub wakes: u64,
    /// Their CPU time, the kernel's part included.
    pub cpu: Duration,
}

/// Measurements that only Flyball and tokio take part in.
pub trait Probes {
    /// How long each of `count` sleeps in a row really took.
    fn sleeps(&self, length: Duration, count: usize) -> Vec<Duration>;

    /// By how much `gauge` rises while a lone task waits for `ticks` ticks of an interval.
    fn usage_in_ticks(
        &self,
        period: Duration,
        ticks: u32,
        gauge: fn() -> io::Result<Usage>,
    ) -> io::Result<Usage>;

    /// Spawns each job of `stream` from this thread.
    fn serve(&self, stream: Stream) -> Served;

    /// Spawns `crowd`, and watches it once all its tasks have started.
    fn watch(&self, crowd: Crowd) -> CrowdPolls;

    /// By how much `gauge` rises when `tasks` empty futures have been spawned and polled.
    fn growth_when_parked(&self, tasks: usize, gauge: fn() -> io::Result<u64>) -> io::Result<u64>;
}

impl Runtime {
    /// Whether this executor can run `workload` on `flavor`.
    pub fn supports(self, workload: Workload, flavor: Flavor) -> bool {
        let one_thread = flavor == Flavor::CurrentThread && !workload.crosses_threads();
        one_thread || self.has_tokio_api() || self == Self::AsyncExecutor
    }

    /// Whether [`start_probes`](Self::start_probes) works.
    pub fn has_tokio_api(self) -> bool {
        matches!(self, Self::Flyball | Self::Tokio | Self::TokioAgain)
    }

    /// Starts the executor for workloads.
    pub fn start(self, flavor: Flavor) -> io::Result<Box<dyn Runner>> {
        Ok(match self {
            Self::Flyball => Box::new(flyball::start(flavor)?),
            Self::Tokio | Self::TokioAgain => Box::new(tokio::start(flavor)?),
            Self::AsyncExecutor => Box::new(async_executor::Pool::start(flavor)),
            #[cfg(feature = "monoio")]
            Self::Monoio => Box::new(monoio::start()?),
        })
    }

    /// Starts the executor for the other measurements.
    pub fn start_probes(self, flavor: Flavor) -> io::Result<Box<dyn Probes>> {
        match self {
            Self::Flyball => Ok(Box::new(flyball::start(flavor)?)),
            Self::Tokio | Self::TokioAgain => Ok(Box::new(tokio::start(flavor)?)),
            _ => Err(io::Error::other(format!(
                "only flyball and tokio take this measurement, not {self}"
            ))),
        }
    }
}

/// What an executor with several threads asks of a task.
trait Spawnable: Future<Output: Send> + Send + 'static {}
impl<F: Future<Output: Send> + Send + 'static> Spawnable for F {}
