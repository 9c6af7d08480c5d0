//! `spawn_blocking` and its pool.

use std::collections::HashSet;
use std::sync::{Arc, Barrier, mpsc};
use std::thread;
use std::time::Duration;

use flyball::task::{self, spawn_blocking};
use flyball::time::{Instant, timeout};
use flyball::{JoinSet, Runtime};
use flyball_tests::{Counter, Flavor, in_each_flavor, on_each_flavor, wait_until, without_hanging};

fn pool_of(flavor: Flavor, threads: usize) -> Runtime {
    flavor
        .builder()
        .max_blocking_threads(threads)
        .build()
        .unwrap()
}

#[test]
fn the_pool_grows_to_its_bound_and_no_further() {
    on_each_flavor(|flavor| {
        pool_of(flavor, 8).block_on(async {
            let (mut jobs, eight) = (JoinSet::new(), Arc::new(Barrier::new(8)));
            for _ in 0..80 {
                let eight = Arc::clone(&eight);
                jobs.spawn_blocking(move || {
                    eight.wait();
                    thread::current().id()
                });
            }
            let threads: HashSet<_> = jobs.join_all().await.into_iter().collect();
            assert_eq!(threads.len(), 8);
        });
    });
}

#[test]
fn a_job_never_waits_behind_another_while_the_pool_has_room() {
    in_each_flavor(async |_| {
        // Each burst meets a pool whose threads are in the midst of going idle.
        for size in (1..=6).cycle().take(200) {
            let (mut jobs, all) = (JoinSet::new(), Arc::new(Barrier::new(size)));
            for all in vec![all; size] {
                jobs.spawn_blocking(move || all.wait());
            }
            assert_eq!(jobs.join_all().await.len(), size);
        }
    });
}

#[test]
fn queued_jobs_run_in_order_and_only_they_can_be_aborted() {
    on_each_flavor(|flavor| {
        pool_of(flavor, 1).block_on(async {
            let ((release, released), started) = (mpsc::channel(), Counter::default());
            let starting = started.clone();
            let running = spawn_blocking(move || {
                starting.bump();
                released.recv()
            });
            let (log, logged) = mpsc::channel();
            let [first, aborted, last] = [1, 2, 3].map(|number| {
                let log = log.clone();
                spawn_blocking(move || log.send(number).unwrap())
            });
            started.reaches(1).await;
            running.abort();
            aborted.abort();
            release.send(0).unwrap();
            assert_eq!(running.await.unwrap(), Ok(0));
            assert!(aborted.await.unwrap_err().is_cancelled());
            assert!(first.await.is_ok() && last.await.is_ok());
            assert_eq!(Vec::from_iter(logged.try_iter()), [1, 3]);
        });
    });
}

#[test]
fn idle_threads_retire_and_the_pool_grows_again() {
    without_hanging(|| {
        let stops = Counter::default();
        let stopping = stops.clone();
        let runtime = Flavor::CurrentThread
            .builder()
            .max_blocking_threads(1)
            .thread_keep_alive(Duration::from_micros(100))
            .on_thread_stop(move || stopping.bump())
            .build()
            .unwrap();
        for round in 1..=5 {
            runtime.block_on(runtime.spawn_blocking(|| ())).unwrap();
            assert!(wait_until(|| stops.get() == round));
        }
        // These arrive around the moment at which the thread retires.
        for micros in 0..400 {
            flyball_tests::spin(Duration::from_micros(micros));
            runtime.block_on(runtime.spawn_blocking(|| ())).unwrap();
        }
    });
}

#[test]
fn a_job_has_an_id_a_thread_name_and_its_stack() {
    const STACK: usize = 16 << 20;
    on_each_flavor(|flavor| {
        let mut builder = flavor.builder();
        builder.thread_name("named").thread_stack_size(STACK);
        let runtime = builder.build().unwrap();
        let job = runtime.spawn_blocking(|| {
            std::hint::black_box(&[std::hint::black_box(0_u8); STACK / 4]);
            (task::id(), thread::current().name().map(str::to_owned))
        });
        let expected = (job.id(), Some("named".to_owned()));
        assert_eq!(runtime.block_on(job).unwrap(), expected);
    });
}

#[flyball::test(start_paused = true)]
async fn the_virtual_clock_waits_for_a_job() {
    let start = Instant::now();
    let job = spawn_blocking(|| thread::sleep(Duration::from_millis(20)));
    timeout(Duration::from_millis(1), job)
        .await
        .unwrap()
        .unwrap();
    assert_eq!(start.elapsed(), Duration::ZERO);

    // It moves on once a job has ended, even one that nobody awaits.
    drop(spawn_blocking(|| thread::sleep(Duration::from_millis(5))));
    flyball::time::sleep(Duration::from_secs(3600)).await;
    assert_eq!(start.elapsed(), Duration::from_secs(3600));
}
