//! A panic reaches the task's handle at most, and the worker lives.

use std::future::poll_fn;
use std::panic::panic_any;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use flyball::task::{LocalSet, block_in_place, spawn_blocking};
use flyball::time::sleep;
use flyball::{JoinSet, spawn, yield_now};
use flyball_tests::{
    Counter, Flavor, OnDrop, in_each_flavor, message_of, on_each_flavor, panic_of,
};
use futures::channel::oneshot;

/// A value that counts its drop and then panics.
fn bomb(drops: &Counter) -> OnDrop<impl FnOnce() + use<>> {
    let drops = drops.clone();
    OnDrop::new(move || {
        drops.bump();
        panic!("in a destructor");
    })
}

/// A future whose poll is `poll`, and whose own destructor panics.
fn with_bomb(drops: &Counter, poll: fn() -> Poll<()>) -> impl Future<Output = ()> + use<> {
    let bomb = bomb(drops);
    poll_fn(move |_| {
        let _owned = &bomb;
        poll()
    })
}

async fn assert_still_working() {
    let tasks: JoinSet<_> = (0..16).map(|_| sleep(Duration::from_micros(50))).collect();
    assert_eq!(tasks.join_all().await.len(), 16);
}

#[test]
fn a_panic_in_a_poll_reaches_the_handle() {
    in_each_flavor(async |_| {
        for polls_before in 0..8 {
            let drops = Counter::default();
            let owned = drops.on_drop();
            let task = spawn(async move {
                let _owned = owned;
                for _ in 0..polls_before {
                    yield_now().await;
                }
                panic!("in a poll");
            });
            let id = task.id();
            let error = task.await.unwrap_err();
            assert_eq!((error.id(), drops.get()), (id, 1));
            assert_eq!(message_of(error.into_panic()), "in a poll");
        }
        assert_still_working().await;
    });
}

#[test]
fn a_panic_in_the_destructor_of_a_finished_future_is_contained() {
    in_each_flavor(async |_| {
        let drops = Counter::default();
        let result = spawn(with_bomb(&drops, || Poll::Ready(()))).await;
        assert!(!result.is_err_and(|error| error.is_cancelled()));
        assert_eq!(drops.get(), 1);
        assert_still_working().await;
    });
}

#[test]
fn a_panic_in_a_poll_and_then_in_the_destructor_is_contained() {
    in_each_flavor(async |_| {
        let drops = Counter::default();
        let result = spawn(with_bomb(&drops, || panic!("in a poll"))).await;
        assert!(result.unwrap_err().is_panic());
        assert_eq!(drops.get(), 1);
        assert_still_working().await;
    });
}

#[test]
fn a_panic_in_the_destructor_of_an_aborted_future_reaches_the_handle() {
    in_each_flavor(async |_| {
        for let_it_start in [false, true] {
            let drops = Counter::default();
            let task = spawn(with_bomb(&drops, || Poll::Pending));
            if let_it_start {
                assert_still_working().await;
            }
            task.abort();
            let payload = task.await.unwrap_err().into_panic();
            assert_eq!(message_of(payload), "in a destructor");
            assert_eq!(drops.get(), 1);
        }
        assert_still_working().await;
    });
}

#[test]
fn a_panic_in_the_destructor_of_an_unwanted_output_or_payload_is_contained() {
    in_each_flavor(async |_| {
        let drops = Counter::default();
        let (release, released) = oneshot::channel::<()>();
        let released = futures::FutureExt::shared(released);
        let (output, gate) = (bomb(&drops), released.clone());
        drop(spawn(async move { (gate.await, output) }));
        let (payload, gate) = (bomb(&drops), released.clone());
        drop(spawn(async move { panic_any((gate.await, payload)) }));
        let output = bomb(&drops);
        drop(spawn_blocking(|| {
            (futures::executor::block_on(released), output)
        }));
        release.send(()).unwrap();
        drops.reaches(3).await;
        assert_still_working().await;
    });
}

#[test]
fn dropping_the_handle_of_an_output_whose_destructor_panics_is_contained() {
    in_each_flavor(async |_| {
        let drops = Counter::default();
        let task = spawn(std::future::ready(bomb(&drops)));
        while !task.is_finished() {
            yield_now().await;
        }
        drop(task);
        drops.reaches(1).await;
        assert_still_working().await;
    });
}

#[test]
fn a_destructor_whose_panic_payload_panics_too_is_contained() {
    in_each_flavor(async |_| {
        let drops = Counter::default();
        let payload = bomb(&drops);
        let task = spawn(OnDrop::new(|| panic_any(payload)).held_for_ever());
        let abort = task.abort_handle();
        drop(task);
        abort.abort();
        drop(abort);
        drops.reaches(1).await;
        assert_still_working().await;
    });
}

#[test]
fn panicking_destructors_do_not_stop_a_shutdown() {
    on_each_flavor(|flavor| {
        let (runtime, local, drops) = (flavor.runtime(), LocalSet::new(), Counter::default());
        for _ in 0..10 {
            runtime.spawn(with_bomb(&drops, || Poll::Pending));
            local.spawn_local(with_bomb(&drops, || Poll::Pending));
        }
        local.block_on(&runtime, assert_still_working());
        drop((local, runtime));
        assert_eq!(drops.get(), 20);
    });
}

#[test]
fn a_waker_that_panics_does_not_kill_the_worker() {
    struct Faulty(Counter);
    impl Wake for Faulty {
        fn wake(self: Arc<Self>) {
            self.0.bump();
            panic!("in a waker");
        }
    }
    in_each_flavor(async |flavor| {
        let wakes = Counter::default();
        let waker = Waker::from(Arc::new(Faulty(wakes.clone())));
        let mut cx = Context::from_waker(&waker);
        let (release, released) = oneshot::channel::<()>();
        let mut task = spawn(released);
        assert!(Pin::new(&mut task).poll(&mut cx).is_pending());
        drop(release);
        wakes.reaches(1).await;

        // On the current thread, a timer's waker panics into the caller of `block_on`.
        if flavor != Flavor::CurrentThread {
            let mut timer = Box::pin(sleep(Duration::from_secs(3600)));
            assert!(timer.as_mut().poll(&mut cx).is_pending());
            let soon = flyball::time::Instant::now() + Duration::from_millis(20);
            timer.as_mut().reset(soon);
            wakes.reaches(2).await;
        }
        assert_still_working().await;
    });
}

#[test]
fn a_panic_in_blocking_or_local_work_reaches_the_handle() {
    in_each_flavor(async |flavor| {
        let local = LocalSet::new();
        let mut tasks = vec![
            spawn_blocking(|| panic!("here")),
            local.spawn_local(async { panic!("here") }),
        ];
        if flavor != Flavor::CurrentThread {
            tasks.push(spawn(async { block_in_place(|| panic!("here")) }));
        }
        local.await;
        for task in tasks {
            let error: Result<(), _> = task.await;
            assert_eq!(message_of(error.unwrap_err().into_panic()), "here");
        }
        assert_eq!(spawn_blocking(|| 1).await.unwrap(), 1);
        assert_still_working().await;
    });
}

#[test]
fn a_runtime_survives_a_panic_in_block_on() {
    on_each_flavor(|flavor| {
        let runtime = flavor.runtime();
        let (sender, receiver) = oneshot::channel();
        let waiting = runtime.spawn(receiver);
        let failing = async {
            yield_now().await;
            panic!("in block_on");
        };
        assert_eq!(panic_of(|| runtime.block_on(failing)), "in block_on");
        assert!(flyball::Handle::try_current().is_err());
        sender.send(5).unwrap();
        assert_eq!(runtime.block_on(waiting).unwrap(), Ok(5));
    });
}
