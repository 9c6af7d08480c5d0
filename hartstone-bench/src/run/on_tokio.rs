//! The jobs on plain tokio, where a checkpoint is a yield.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use tokio::task::{JoinSet, yield_now};
use tokio::time::sleep_until;

use super::cpu::{Clock, Cpu};
use super::log::Log;
use super::trial::Trial;
use crate::Result;
use crate::workload::TaskSet;

struct PausedClock;

impl Cpu for PausedClock {
    fn now(&self) -> Instant {
        tokio::time::Instant::now().into_std()
    }

    fn burn(&self, work: Duration) {
        // The first poll moves the clock; the rest of `advance` only yields.
        tokio::time::advance(work).now_or_never();
    }
}

pub fn run(set: &TaskSet, window: Duration, clock: Clock) -> Result<Log> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(clock == Clock::Virtual)
        .build()?;
    Ok(runtime.block_on(async {
        let trial = Arc::new(Trial::new(set, window, clock.cpu(PausedClock)));
        let mut tasks = JoinSet::new();
        for task in 0..set.tasks.len() {
            tasks.spawn(periodic(trial.clone(), task));
        }
        tasks.spawn(background(trial.clone()));
        tasks.join_all().await;
        trial.take_log()
    }))
}

async fn periodic(trial: Arc<Trial>, task: usize) {
    let mut next = trial.job(task, Duration::ZERO);
    while let Some(mut job) = next {
        sleep_until(job.released_at().into()).await;
        job.run(yield_now).await;
        next = trial.job_after(&job);
    }
}

async fn background(trial: Arc<Trial>) {
    for mut request in trial.requests() {
        sleep_until(request.released_at().into()).await;
        request.run(yield_now).await;
        yield_now().await;
    }
}
