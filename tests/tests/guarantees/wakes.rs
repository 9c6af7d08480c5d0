//! No wake is lost, and waking runs nothing in the caller.

use std::future::poll_fn;
use std::sync::mpsc;
use std::task::{Poll, Waker};
use std::thread;
use std::time::Duration;

use flyball::task::{LocalSet, spawn_local};
use flyball::{JoinSet, spawn, yield_now};
use flyball_tests::{Counter, OnDrop, in_each_flavor, on_each_flavor, spin, wake_self};
use futures::channel::oneshot;

/// Suspends `times` times, and has `wake` deal with the waker each time. Returns the polls.
async fn suspend(times: usize, mut wake: impl FnMut(&Waker)) -> usize {
    let mut polls = 0;
    poll_fn(|cx| {
        polls += 1;
        if polls > times {
            return Poll::Ready(polls);
        }
        wake(cx.waker());
        Poll::Pending
    })
    .await
}

/// Hands each waker to another thread, whose delays sweep across the moment of parking.
fn wake_from_afar() -> impl FnMut(&Waker) + Send {
    let (sender, wakers) = mpsc::channel::<Waker>();
    thread::spawn(move || {
        for (waker, count) in wakers.into_iter().zip(0..) {
            spin(Duration::from_micros(count % 100));
            waker.wake();
        }
    });
    move |waker| sender.send(waker.clone()).unwrap()
}

/// Spawns a task that owns `owned`, counts its polls and never ends. Returns its waker.
async fn sleeper(polls: Counter, owned: impl Send + 'static) -> Waker {
    let (sender, waker) = oneshot::channel();
    let mut sender = Some(sender);
    spawn(poll_fn(move |cx| {
        let _owned = &owned;
        polls.bump();
        if let Some(sender) = sender.take() {
            sender.send(cx.waker().clone()).unwrap();
        }
        Poll::<()>::Pending
    }));
    waker.await.unwrap()
}

#[test]
fn many_wakes_during_one_poll_bring_exactly_one_more() {
    in_each_flavor(async |_| {
        let polls = Counter::default();
        let counted = polls.clone();
        spawn(poll_fn(move |cx| {
            counted.bump();
            if counted.get() == 1 {
                (0..10).for_each(|_| cx.waker().wake_by_ref());
            }
            Poll::<()>::Pending
        }));
        polls.reaches(2).await;
        spawn(suspend(100, Waker::wake_by_ref)).await.unwrap();
        assert_eq!(polls.get(), 2);
    });
}

#[test]
fn a_wake_from_another_thread_during_a_poll_arrives() {
    in_each_flavor(async |_| {
        let wake = |waker: &Waker| thread::scope(|scope| drop(scope.spawn(|| waker.wake_by_ref())));
        assert_eq!(spawn(suspend(50, wake)).await.unwrap(), 51);
        assert_eq!(suspend(50, wake).await, 51);
    });
}

#[test]
fn a_wake_that_races_with_parking_arrives() {
    in_each_flavor(async |_| {
        assert_eq!(spawn(suspend(300, wake_from_afar())).await.unwrap(), 301);
        assert_eq!(suspend(300, wake_from_afar()).await, 301);
        let local = async { spawn_local(suspend(300, wake_from_afar())).await };
        assert_eq!(LocalSet::new().run_until(local).await.unwrap(), 301);
    });
}

#[test]
fn a_spawn_that_races_with_parking_arrives() {
    in_each_flavor(async |_| {
        let handle = flyball::Handle::current();
        let (done, all_ran) = oneshot::channel();
        thread::spawn(move || {
            for count in 0..300 {
                spin(Duration::from_micros(count % 100));
                let task = handle.spawn(async move { count });
                assert_eq!(futures::executor::block_on(task).unwrap(), count);
            }
            done.send(()).unwrap();
        });
        all_ran.await.unwrap();
    });
}

#[test]
fn wakes_follow_tasks_that_move_between_workers() {
    in_each_flavor(async |_| {
        // Uneven polls, all spawned by one task, make the other workers steal.
        let parent = spawn(async {
            let mut tasks = JoinSet::new();
            for micros in 0..16 {
                let mut wake = wake_from_afar();
                tasks.spawn(suspend(50, move |waker| {
                    wake(waker);
                    spin(Duration::from_micros(micros * 5));
                }));
            }
            tasks.join_all().await
        });
        assert_eq!(parent.await.unwrap(), [51; 16]);
    });
}

#[test]
fn a_wake_from_another_runtime_arrives() {
    on_each_flavor(|flavor| {
        let (sender, receiver) = oneshot::channel();
        let (waiting, waking) = (flavor.runtime(), flavor.runtime());
        let task = waiting.spawn(async { (receiver.await, flyball::Handle::current().id()) });
        waiting.block_on(async { spawn(wake_self()).await.unwrap() });
        waking
            .block_on(waking.spawn(async { sender.send(7) }))
            .unwrap()
            .unwrap();
        let (received, ran_on) = waiting.block_on(task).unwrap();
        assert_eq!((received, ran_on), (Ok(7), waiting.handle().id()));
    });
}

#[test]
fn wakes_that_race_with_shutdown_drop_the_task_once() {
    on_each_flavor(|flavor| {
        for _ in 0..30 {
            let (runtime, drops) = (flavor.runtime(), Counter::default());
            let waker = runtime.block_on(sleeper(Counter::default(), drops.on_drop()));
            thread::scope(|scope| {
                scope.spawn(|| {
                    while drops.get() == 0 {
                        waker.wake_by_ref();
                        thread::yield_now();
                    }
                });
                drop(runtime);
                assert_eq!(drops.get(), 1);
            });
        }
    });
}

#[test]
fn a_waker_may_outlive_its_runtime() {
    on_each_flavor(|flavor| {
        let (runtime, polls, drops) = (flavor.runtime(), Counter::default(), Counter::default());
        let of_task = runtime.block_on(sleeper(polls.clone(), drops.on_drop()));
        let of_block_on = runtime.block_on(poll_fn(|cx| Poll::Ready(cx.waker().clone())));
        drop(runtime);
        for waker in [of_task, of_block_on] {
            waker.wake_by_ref();
            let clone = waker.clone();
            thread::spawn(|| clone.wake()).join().unwrap();
            flavor.runtime().block_on(async { waker.wake() });
        }
        assert_eq!((polls.get(), drops.get()), (1, 1));
    });
}

#[test]
fn waking_never_polls_in_the_caller() {
    in_each_flavor(async |_| {
        thread_local!(static WAKING: Counter = Counter::default());
        let (sender, waker) = oneshot::channel();
        let mut sender = Some(sender);
        let woken = spawn(async move {
            suspend(1, |w| sender.take().unwrap().send(w.clone()).unwrap()).await;
            WAKING.with(Counter::get) % 2 == 1
        });
        spawn(async {
            let waker = waker.await.unwrap();
            WAKING.with(Counter::bump);
            waker.wake();
            WAKING.with(Counter::bump);
        });
        assert!(!woken.await.unwrap(), "polled inside `wake`");
    });
}

#[test]
fn neither_the_last_waker_nor_an_abort_drops_the_future_in_the_caller() {
    on_each_flavor(|flavor| {
        let runtime = flavor.runtime();
        let (sender, dropped_on) = mpsc::channel();
        let witness = || {
            let sender = sender.clone();
            OnDrop::new(move || sender.send(thread::current().id()).unwrap())
        };
        let last_waker = runtime.block_on(sleeper(Counter::default(), witness()));
        let woken_waker = runtime.block_on(sleeper(Counter::default(), witness()));
        let aborted = runtime.spawn(witness().held_for_ever());
        runtime.block_on(yield_now());
        let caller = thread::spawn(move || {
            drop(last_waker);
            woken_waker.wake();
            aborted.abort();
            thread::current().id()
        });
        let caller = caller.join().unwrap();
        drop(runtime);
        let threads: Vec<_> = dropped_on.try_iter().collect();
        assert_eq!(threads.len(), 3);
        assert!(!threads.contains(&caller));
    });
}

#[test]
fn a_join_handle_wakes_its_latest_waiter() {
    in_each_flavor(async |_| {
        let (sender, receiver) = oneshot::channel();
        let mut task = spawn(receiver);
        assert!(flyball_tests::poll_once(&mut task).await.is_pending());
        let second_waiter = spawn(async move {
            assert!(flyball_tests::poll_once(&mut task).await.is_pending());
            sender.send(3).unwrap();
            task.await
        });
        assert_eq!(second_waiter.await.unwrap().unwrap(), Ok(3));
    });
}
