//! Blocking jobs in groups. They run on the real clock, so only what a slow machine cannot break
//! is asserted.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use flyball::runtime::Preemption;
use flyball::task::spawn_blocking;
use flyball::{Builder, Group, Runtime, spawn};

use crate::support::*;

const PATIENCE: Duration = ms(60_000);

fn multi_thread(preemption: Preemption) -> Builder {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(2).preemption(preemption);
    builder
}

fn every_kind() -> [Runtime; 3] {
    let [stopping, pacing] = [Preemption::Polls, Preemption::Off].map(multi_thread);
    [stopping, pacing, Builder::new_current_thread()].map(|mut builder| builder.build().unwrap())
}

fn run_in<F: Future<Output: Send> + Send + 'static>(
    runtime: &Runtime,
    group: &Group,
    test: F,
) -> F::Output {
    let task = group.spawn_on(test, runtime.handle());
    runtime.block_on(task).unwrap()
}

fn compute(time: Duration) {
    let start = cpu_time::ThreadTime::now();
    while start.elapsed() < time {}
}

#[test]
fn a_job_and_what_it_spawns_belong_to_the_group_that_started_it() {
    for runtime in every_kind() {
        let group = Group::builder("starter").build();
        let own_group = run_in(&runtime, &group, async {
            let job = || (compute(ms(20)), spawn(async { Group::current() }));
            spawn_blocking(job).await.unwrap().1.await.unwrap()
        });
        assert_eq!(own_group, group);
        let start = Instant::now();
        while runtime.handle().snapshot().groups[1].polls.time < ms(20) {
            assert!(start.elapsed() < PATIENCE);
            std::thread::sleep(ms(1));
        }
    }
}

/// 120 ms of work. The group may have saved 20 ms, and the last jobs are paid for afterwards.
#[test]
fn a_backlog_of_jobs_keeps_to_a_limit_above_their_group() {
    for runtime in every_kind() {
        let tenant = Group::builder("tenant").limit(0.2).build();
        let group = Group::builder("batch").parent(&tenant).build();
        let start = Instant::now();
        run_in(&runtime, &group, async {
            spawn_blocking(|| compute(ms(4))).await.unwrap();
            let jobs = (1..30).map(|_| spawn_blocking(|| compute(ms(4))));
            futures::future::try_join_all(jobs).await.unwrap();
        });
        assert!(start.elapsed() > ms(350), "{:?}", start.elapsed());
    }
}

#[test]
#[cfg(target_os = "linux")]
fn one_long_job_is_stopped_at_the_limit() {
    let runtime = multi_thread(Preemption::Polls).build().unwrap();
    let (group, start) = (Group::builder("batch").limit(0.2).build(), Instant::now());
    let job = async { spawn_blocking(|| compute(ms(120))).await };
    run_in(&runtime, &group, job).unwrap();
    assert!(start.elapsed() > ms(350), "{:?}", start.elapsed());
}

#[test]
fn jobs_of_a_limited_group_may_wait_for_each_other() {
    for runtime in every_kind() {
        let group = Group::builder("batch").limit(0.5).build();
        run_in(&runtime, &group, async {
            let barrier = Arc::new(std::sync::Barrier::new(6));
            let jobs = vec![barrier; 6].into_iter();
            let jobs = jobs.map(|barrier| spawn_blocking(move || barrier.wait()));
            let all = futures::future::try_join_all(jobs);
            flyball::time::timeout(PATIENCE, all)
                .await
                .unwrap()
                .unwrap();
        });
    }
}

#[test]
fn a_backlog_that_is_held_back_leaves_the_pool_to_others_and_ends_with_the_runtime() {
    for mut builder in [multi_thread(Preemption::Off), Builder::new_current_thread()] {
        let runtime = builder.max_blocking_threads(2).build().unwrap();
        let (group, has_run) = (
            Group::builder("batch").build(),
            Arc::new(AtomicBool::new(false)),
        );
        let last = Arc::clone(&has_run);
        let jobs = run_in(&runtime, &group, async move {
            Group::current().set_limit(1e-9);
            let mut jobs = Vec::from_iter((0..100).map(|_| spawn_blocking(|| compute(ms(1)))));
            jobs.push(spawn_blocking(move || last.store(true, Relaxed)));
            jobs
        });
        runtime.block_on(runtime.spawn_blocking(|| ())).unwrap();
        assert!(!has_run.load(Relaxed));
        drop(runtime);
        assert!(jobs.iter().all(flyball::JoinHandle::is_finished));
    }
}
