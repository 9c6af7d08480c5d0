//! Large futures and large numbers of waits.

use std::future::poll_fn;
use std::hint::black_box;
use std::task::{Poll, Waker};
use std::time::Duration;

use flyball::task::{self, LocalSet, spawn_blocking, spawn_local};
use flyball::time::sleep;
use flyball::{Group, Handle, JoinSet, spawn, yield_now};
use flyball_tests::{in_each_flavor, on_each_flavor, poll_once, without_hanging};
use futures::StreamExt;
use futures::stream::FuturesUnordered;

const LARGE: usize = 256 * 1024;
const MANY: usize = 100_000;

async fn large() -> usize {
    let buffer = [1_u8; LARGE];
    yield_now().await;
    black_box(&buffer).len()
}

// Each of these runs on a 2 MiB stack, as do the workers.
#[test]
fn a_large_future_can_be_spawned_in_every_way() {
    on_each_flavor(|flavor| {
        assert!(size_of_val(&large()) >= LARGE);
        let ways: [fn() -> flyball::JoinHandle<usize>; 4] = [
            || spawn(large()),
            || Handle::current().spawn(large()),
            || Group::builder("large").build().spawn(large()),
            || task::Builder::new().name("large").spawn(large()),
        ];
        let runtime = flavor.runtime();
        for way in ways {
            let from_a_task = runtime.spawn(async move { way().await.unwrap() });
            assert_eq!(runtime.block_on(from_a_task).unwrap(), LARGE);
        }
    });
}

#[test]
fn a_large_future_fits_a_join_set_and_a_local_set() {
    in_each_flavor(async |_| {
        let (mut tasks, local) = (JoinSet::new(), LocalSet::new());
        let ways: [fn(&mut JoinSet<usize>, &LocalSet); 2] = [
            |tasks, _| drop(tasks.spawn(large())),
            |tasks, local| drop(tasks.spawn_local_on(large(), local)),
        ];
        ways.iter().for_each(|way| way(&mut tasks, &local));
        let spawn_large = || spawn_local(large());
        let inner = local.run_until(async { spawn_large().await }).await;
        assert_eq!(inner.unwrap(), LARGE);
        assert_eq!(local.run_until(tasks.join_all()).await, [LARGE; 2]);
    });
}

#[test]
fn a_large_future_fits_a_local_runtime() {
    without_hanging(|| {
        let runtime = flyball::runtime::LocalRuntime::new().unwrap();
        let task = runtime.spawn_local(large());
        assert_eq!(runtime.block_on(task).unwrap(), LARGE);
    });
}

#[test]
fn a_large_future_can_be_blocked_on() {
    on_each_flavor(|flavor| {
        let ways: [fn(&flyball::Runtime) -> usize; 3] = [
            |runtime| runtime.block_on(large()),
            |runtime| runtime.handle().block_on(large()),
            |runtime| LocalSet::new().block_on(runtime, large()),
        ];
        let runtime = flavor.runtime();
        for way in ways {
            assert_eq!(way(&runtime), LARGE);
        }
    });
}

#[test]
fn a_large_closure_can_block() {
    in_each_flavor(async |_| {
        let start = || {
            let buffer = [1_u8; LARGE];
            spawn_blocking(move || black_box(&buffer).len())
        };
        assert_eq!(start().await.unwrap(), LARGE);
    });
}

#[test]
fn one_task_may_hold_very_many_wakers() {
    in_each_flavor(async |_| {
        let mut polls = 0;
        let task = spawn(poll_fn(move |cx| {
            polls += 1;
            if polls > 1 {
                return Poll::Ready(polls);
            }
            let wakers = vec![cx.waker().clone(); MANY];
            wakers.into_iter().for_each(Waker::wake);
            Poll::Pending
        }));
        assert_eq!(task.await.unwrap(), 2);
    });
}

#[test]
fn one_task_may_hold_very_many_sleeps() {
    in_each_flavor(async |_| {
        let task = spawn(async {
            let mut abandoned = Vec::new();
            for seconds in 0..MANY as u64 {
                let mut timer = Box::pin(sleep(Duration::from_secs(3600 + seconds)));
                assert!(poll_once(&mut timer).await.is_pending());
                abandoned.push(timer);
            }
            let delay = |n| async move { sleep(Duration::from_nanos(n * 100)).await };
            let awaited: FuturesUnordered<_> = (0..MANY as u64).map(delay).collect();
            awaited.count().await
        });
        assert_eq!(task.await.unwrap(), MANY);
    });
}
