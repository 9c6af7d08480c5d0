//! `JoinSet`.

use std::collections::HashMap;
use std::future::{pending, ready};
use std::time::Duration;

use flyball::task::{self, LocalSet};
use flyball::time::{sleep, timeout};
use flyball::{Handle, JoinSet, spawn, yield_now};
use flyball_tests::{Counter, in_each_flavor, message_of};
use futures::FutureExt;

async fn after(millis: u64) -> u64 {
    sleep(Duration::from_millis(millis)).await;
    millis
}

#[flyball::test(start_paused = true)]
async fn tasks_are_joined_in_the_order_in_which_they_finished() {
    // More than one poll's cooperative count, and all finished before the first join.
    let mut tasks: JoinSet<_> = (1..=500).rev().map(after).collect();
    tasks.extend([after(502), after(501)]);
    assert_eq!(format!("{tasks:?}"), "JoinSet { len: 502 }");
    after(1000).await;
    assert_eq!(tasks.join_all().await, Vec::from_iter(1..=502));
}

#[test]
fn a_set_that_is_refilled_returns_each_output_once_with_its_id() {
    in_each_flavor(async |_| {
        let (mut tasks, mut expected) = (JoinSet::new(), HashMap::new());
        for number in 0..5000 {
            expected.insert(tasks.spawn(ready(number)).id(), number);
            let joined = match tasks.len() {
                16.. => tasks.join_next_with_id().await,
                _ => tasks.try_join_next_with_id(),
            };
            if let Some((id, output)) = joined.map(Result::unwrap) {
                assert_eq!(expected.remove(&id), Some(output));
            }
            assert_eq!(tasks.len(), expected.len());
        }
        assert_eq!(tasks.join_all().await.len(), expected.len());
    });
}

#[test]
fn every_way_to_spawn_adds_a_task() {
    in_each_flavor(async |_| {
        let (mut tasks, local, handle) = (JoinSet::new(), LocalSet::new(), Handle::current());
        tasks.spawn(ready(1));
        tasks.spawn_on(ready(2), &handle);
        tasks.spawn_blocking(|| 3);
        tasks.spawn_blocking_on(|| 4, &handle);
        tasks.spawn_local_on(ready(5), &local);
        local.run_until(async { tasks.spawn_local(ready(6)) }).await;
        let mut outputs = local.run_until(tasks.join_all()).await;
        outputs.sort_unstable();
        assert_eq!(outputs, [1, 2, 3, 4, 5, 6]);
    });
}

#[flyball::test(start_paused = true)]
async fn a_cancelled_join_loses_no_task() {
    let mut tasks = JoinSet::from_iter([after(5)]);
    assert!(tasks.try_join_next().is_none());
    let too_short = Duration::from_millis(1);
    timeout(too_short, tasks.join_next()).await.unwrap_err();
    let other_joiner = spawn(async move { (tasks.join_next().await, tasks.join_next().await) });
    assert!(matches!(other_joiner.await, Ok((Some(Ok(5)), None))));
}

#[flyball::test(start_paused = true)]
async fn joining_yields_in_time_but_trying_never_gives_up() {
    let mut tasks: JoinSet<_> = (0..1000).map(ready).collect();
    after(1).await;
    while tasks.join_next().now_or_never().is_some() {
        assert!(!tasks.is_empty(), "the cooperative count never ran out");
    }
    while tasks.try_join_next().is_some() {}
    assert!(tasks.is_empty());
}

#[test]
fn abort_all_shutdown_and_drop_cancel_the_tasks() {
    in_each_flavor(async |_| {
        let drops = Counter::default();
        let ten = || JoinSet::from_iter((0..10).map(|_| drops.on_drop().held_for_ever()));
        let mut aborted = ten();
        aborted.abort_all();
        for _ in 0..10 {
            let error = aborted.join_next().await.unwrap().unwrap_err();
            assert!(error.is_cancelled());
        }
        let mut shut_down = ten();
        shut_down.shutdown().await;
        assert_eq!((drops.get(), shut_down.len()), (20, 0));
        drop(ten());
        drops.reaches(30).await;
    });
}

#[flyball::test(start_paused = true)]
async fn detached_tasks_run_on() {
    let (mut tasks, finished) = (JoinSet::new(), Counter::default());
    let counted = finished.clone();
    tasks.spawn(after(1).map(move |_| counted.bump()));
    tasks.detach_all();
    assert!(tasks.join_next().await.is_none());
    drop(tasks);
    after(2).await;
    assert_eq!(finished.get(), 1);
}

#[flyball::test]
async fn join_all_passes_a_failure_on() {
    let mut panicking = JoinSet::<()>::new();
    panicking.spawn(pending());
    panicking.spawn(async { panic!("inside") });
    let error = spawn(panicking.join_all()).await.unwrap_err();
    assert_eq!(message_of(error.into_panic()), "inside");

    let mut cancelled = JoinSet::<task::Id>::new();
    cancelled.spawn(pending()).abort();
    yield_now().await;
    let error = spawn(cancelled.join_all()).await.unwrap_err();
    assert!(message_of(error.into_panic()).contains("cancelled"));
}
