//! Workers keep to their threads, and no user code holds up the runtime's own.

use std::cell::Cell;
use std::sync::{Arc, RwLock, mpsc};
use std::thread;
use std::time::Duration;

use flyball::task::block_in_place;
use flyball::{Builder, Group, Handle, Runtime, spawn};
use flyball_tests::{Counter, Flavor, wait_until, without_hanging};
use futures::task::{Spawn, SpawnExt};

fn one_worker() -> Builder {
    let mut builder = Flavor::Workers(1).builder();
    builder.stall_threshold(Duration::from_millis(1));
    builder
}

/// Blocks the only worker's thread until another has run a task, and returns both threads.
fn stall(runtime: &Runtime) -> [thread::ThreadId; 2] {
    let stalling = runtime.spawn(async {
        let (sender, receiver) = mpsc::channel();
        spawn(async move { sender.send(thread::current().id()) });
        [thread::current().id(), receiver.recv().unwrap()]
    });
    runtime.block_on(stalling).unwrap()
}

#[test]
fn a_worker_goes_back_to_its_own_thread() {
    without_hanging(|| {
        let runtime = one_worker().build().unwrap();
        let [home, stand_in] = stall(&runtime);
        assert_ne!(home, stand_in);
        let current = || runtime.block_on(runtime.spawn(async { thread::current().id() }));
        assert!(wait_until(|| current().unwrap() == home));
    });
}

#[test]
fn park_hooks_pair_up_and_follow_every_threads_polls() {
    thread_local! {
        static IS_PARKED: Cell<bool> = const { Cell::new(false) };
        static UNFLUSHED: Cell<usize> = const { Cell::new(0) };
    }
    without_hanging(|| {
        let (flushed, unpaired) = (Counter::default(), Counter::default());
        let (flushing, at_park, at_unpark) = (flushed.clone(), unpaired.clone(), unpaired.clone());
        let on_park = move || {
            (0..UNFLUSHED.take()).for_each(|_| flushing.bump());
            IS_PARKED.replace(true).then(|| at_park.bump());
        };
        let on_unpark = move || _ = (!IS_PARKED.replace(false)).then(|| at_unpark.bump());
        let mut builder = one_worker();
        let runtime = builder
            .on_thread_park(on_park)
            .on_thread_unpark(on_unpark)
            .build()
            .unwrap();
        for _ in 0..5 {
            let stalling = runtime.spawn(async {
                let (sender, receiver) = mpsc::channel();
                spawn(async move { sender.send(UNFLUSHED.replace(UNFLUSHED.get() + 1)) });
                receiver.recv().unwrap();
                UNFLUSHED.set(UNFLUSHED.get() + 1);
            });
            runtime.block_on(stalling).unwrap();
        }
        assert!(wait_until(|| flushed.get() == 10));
        drop(runtime);
        assert_eq!(unpaired.get(), 0);
    });
}

#[test]
fn a_stall_callback_that_blocks_holds_up_no_relief() {
    without_hanging(|| {
        let gate = Arc::new(RwLock::new(()));
        let (awaited, mut builder) = (Arc::clone(&gate), one_worker());
        builder.on_stall(move |_| drop(awaited.read()));
        let (runtime, shut) = (builder.build().unwrap(), gate.write());
        (0..5).for_each(|_| _ = stall(&runtime));
        drop(shut);
    });
}

#[test]
fn block_in_place_uses_up_no_relief() {
    without_hanging(|| {
        let runtime = one_worker().max_spare_threads(1).build().unwrap();
        let (gate, blocked) = (Arc::new(RwLock::new(())), Counter::default());
        let shut = gate.write();
        for (gate, blocked) in vec![(Arc::clone(&gate), blocked.clone()); 16] {
            runtime.spawn(async move { block_in_place(|| (blocked.bump(), drop(gate.read()))) });
        }
        assert!(wait_until(|| blocked.get() == 16));
        stall(&runtime);
        drop(shut);
    });
}

#[test]
fn polls_that_have_returned_use_up_no_relief() {
    without_hanging(|| {
        let runtime = one_worker().max_spare_threads(1).build().unwrap();
        let (release, released) = mpsc::channel();
        runtime.spawn(async move { released.recv() });
        let second = runtime.spawn(async move {
            let (sender, receiver) = mpsc::channel();
            spawn(async move { sender.send(()) });
            release.send(()).unwrap();
            receiver.recv()
        });
        runtime.block_on(second).unwrap().unwrap();
    });
}

#[test]
fn shutdown_ends_a_poll_that_has_only_just_blocked() {
    without_hanging(|| {
        for _ in 0..20 {
            let mut builder = Flavor::Workers(1).builder();
            let runtime = builder.stall_threshold(Duration::MAX).build().unwrap();
            let ((sender, receiver), (start, started)) = (mpsc::channel::<()>(), mpsc::channel());
            runtime.spawn(async move { (std::future::pending::<()>().await, sender) });
            runtime.spawn(async move { (start.send(()), receiver.recv()) });
            started.recv().unwrap();
        }
    });
}

#[test]
fn children_spawned_while_blocked_in_place_keep_their_group() {
    without_hanging(|| {
        let (runtime, group) = (
            Flavor::Workers(1).runtime(),
            Group::builder("parent").build(),
        );
        let child = || spawn(async { Group::current() });
        let parent = async move {
            let nested = || Handle::current().block_on(async { Some(child()) });
            [
                block_in_place(child),
                block_in_place(nested).unwrap(),
                child(),
            ]
        };
        for child in runtime
            .block_on(group.spawn_on(parent, runtime.handle()))
            .unwrap()
        {
            assert_eq!(runtime.block_on(child).unwrap(), group);
        }
    });
}

#[test]
fn a_current_thread_runtime_counts_a_stall_when_the_poll_returns() {
    let mut builder = Builder::new_current_thread();
    let runtime = builder
        .stall_threshold(Duration::from_millis(1))
        .build()
        .unwrap();
    let stalls = || runtime.handle().snapshot().workers[0].stalls;
    runtime.block_on(async {
        thread::sleep(Duration::from_millis(20));
        assert_eq!(stalls(), 0);
    });
    assert_eq!(stalls(), 1);
}

#[test]
fn handles_and_groups_are_spawners_for_futures() {
    let (runtime, group) = (
        Flavor::CurrentThread.runtime(),
        Group::builder("spawner").build(),
    );
    let handle = runtime.handle().clone();
    assert!(group.status().is_err());
    runtime.block_on(async {
        assert_eq!(handle.spawn_with_handle(async { 1 }).unwrap().await, 1);
        let current = group.spawn_with_handle(async { Group::current() });
        assert_eq!(current.unwrap().await, group);
    });
    drop(runtime);
    assert!(
        SpawnExt::spawn(&handle, async {})
            .unwrap_err()
            .is_shutdown()
    );
}
