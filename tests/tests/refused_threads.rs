//! When the OS refuses a thread, the job runs later or fails visibly.
//!
//! The refusals are real: the process limits its own address space, so that no stack fits. That
//! affects every thread, so this is the only test here.

#![cfg(all(target_os = "linux", target_pointer_width = "64"))]

use std::sync::mpsc;
use std::time::Duration;

use flyball::task::block_in_place;
use flyball::{Builder, JoinSet, Runtime};
use flyball_tests::{Counter, Flavor, OnDrop, assert_mentions, panic_of, spin, without_hanging};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Far more than anything else that the process maps, and more than libc keeps for reuse.
const STACK: usize = 1 << 30;

fn builder(flavor: Flavor) -> Builder {
    let mut builder = flavor.builder();
    builder.thread_stack_size(STACK);
    builder
}

/// Leaves room for only `threads` more stacks, until the guard is dropped.
fn allow_only(threads: usize) -> impl Drop {
    let statm = std::fs::read_to_string("/proc/self/statm").unwrap();
    let pages: usize = statm.split(' ').next().unwrap().parse().unwrap();
    let bytes = pages * rustix::param::page_size() + threads * STACK + STACK / 2;
    let before = getrlimit(Resource::As);
    let current = Some(bytes as u64);
    setrlimit(Resource::As, Rlimit { current, ..before }).unwrap();
    OnDrop::new(move || setrlimit(Resource::As, before).unwrap())
}

fn building_fails_and_stops_the_threads_that_it_started() {
    let stops = Counter::default();
    let (stopping, _limit) = (stops.clone(), allow_only(2));
    let refused = builder(Flavor::Workers(4))
        .on_thread_stop(move || stopping.bump())
        .build();
    assert_mentions(&refused.unwrap_err().to_string(), &["thread"]);
    assert_eq!(stops.get(), 2);
}

fn a_job_with_no_thread_at_all_panics_and_is_dropped(runtime: &Runtime) {
    let (drops, _limit) = (Counter::default(), allow_only(0));
    let owned = drops.on_drop();
    let message = panic_of(|| runtime.spawn_blocking(|| drop(owned)));
    assert_mentions(&message, &["can't spawn"]);
    assert_eq!(drops.get(), 1);
}

fn jobs_share_the_thread_that_there_is(runtime: &Runtime) {
    let (mut jobs, _limit) = (JoinSet::new(), allow_only(1));
    for _ in 0..20 {
        jobs.spawn_blocking_on(std::thread::yield_now, runtime.handle());
    }
    assert_eq!(runtime.block_on(jobs.join_all()).len(), 20);
}

fn a_job_behind_a_stuck_one_gets_a_thread_once_there_is_room(runtime: &Runtime) {
    let (sender, receiver) = mpsc::channel();
    let limit = allow_only(0);
    let stuck = runtime.spawn_blocking(move || receiver.recv());
    runtime.spawn_blocking(move || sender.send(1));
    drop(limit);
    assert_eq!(runtime.block_on(stuck).unwrap(), Ok(1));
}

fn a_blocked_worker_carries_on_alone_or_is_relieved_later() {
    let runtime = builder(Flavor::Workers(1)).build().unwrap();
    let limit = allow_only(0);
    let alone = runtime.spawn(async { block_in_place(|| 2) });
    assert_eq!(runtime.block_on(alone).unwrap(), 2);

    let stalled = runtime.spawn(async {
        let (sender, receiver) = mpsc::channel();
        flyball::spawn(async move { sender.send(3) });
        // Long enough for a hand-over to be tried.
        std::thread::sleep(Duration::from_millis(50));
        drop(limit);
        receiver.recv()
    });
    assert_eq!(runtime.block_on(stalled).unwrap(), Ok(3));
}

fn long_polls_share_the_workers_own_thread() {
    let runtime = builder(Flavor::Workers(1)).build().unwrap();
    let (mut tasks, _limit) = (JoinSet::new(), allow_only(0));
    for _ in 0..10 {
        let request = async {
            flyball::yield_now().await;
            spin(Duration::from_millis(2));
        };
        tasks.spawn_on(request, runtime.handle());
    }
    assert_eq!(runtime.block_on(tasks.join_all()).len(), 10);
}

#[test]
fn nothing_hangs() {
    without_hanging(|| {
        building_fails_and_stops_the_threads_that_it_started();
        for flavor in [Flavor::CurrentThread, Flavor::Workers(2)] {
            let runtime = builder(flavor).build().unwrap();
            a_job_with_no_thread_at_all_panics_and_is_dropped(&runtime);
            jobs_share_the_thread_that_there_is(&runtime);
            a_job_behind_a_stuck_one_gets_a_thread_once_there_is_room(&runtime);
        }
        a_blocked_worker_carries_on_alone_or_is_relieved_later();
        long_polls_share_the_workers_own_thread();
    });
}
