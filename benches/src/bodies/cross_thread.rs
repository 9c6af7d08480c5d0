//! The workloads that wake an executor from other threads. Compiled as `same_thread.rs` is.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use super::same_thread::{self, timed, total};
use super::{Remote, spawn_blocking};
use crate::Workload;

/// Blocking jobs under way at once.
const BLOCKING_BATCH: usize = 100;

/// Runs any workload once.
pub async fn run(workload: Workload, operations: usize) -> Duration {
    match workload {
        Workload::SpawnOutside => spawn_from_outside(operations).await,
        Workload::SpawnBlocking => timed(operations, blocking_jobs(operations)).await,
        _ => same_thread::run(workload, operations).await,
    }
}

async fn spawn_from_outside(tasks: usize) -> Duration {
    let remote = Remote::current();
    let finish = Arc::new((AtomicUsize::new(tasks), Notify::new()));
    let for_tasks = Arc::clone(&finish);
    let spawner = std::thread::spawn(move || {
        let start = Instant::now();
        for _ in 0..tasks {
            let finish = Arc::clone(&for_tasks);
            remote.detach(async move {
                let (remaining, all_ran) = &*finish;
                if remaining.fetch_sub(1, Ordering::Relaxed) == 1 {
                    all_ran.notify_one();
                }
            });
        }
        start
    });
    finish.1.notified().await;
    let end = Instant::now();
    end - spawner.join().expect("spawning does not panic")
}

async fn blocking_jobs(jobs: usize) -> usize {
    let mut joined = 0;
    for _ in 0..jobs / BLOCKING_BATCH {
        joined += total((0..BLOCKING_BATCH).map(|_| spawn_blocking(|| 1)).collect()).await;
    }
    joined
}
