//! Shutdown drops every future once, in the right place, and resolves every handle.
//!
//! That nothing stays behind is checked in `footprint.rs`, which has a process to itself.

use std::rc::Rc;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use flyball::task::{LocalSet, block_in_place, spawn_blocking, spawn_local};
use flyball::time::sleep;
use flyball::{Builder, Group, Handle, JoinHandle, Periodic, Runtime, spawn, yield_now};
use flyball_tests::{
    Counter, Flavor, OnDrop, PATIENCE, on_each_flavor, panic_of, wait_until, without_hanging,
};
use futures::channel::oneshot;
use futures::executor::block_on;

const HOUR: Duration = Duration::from_secs(3600);

async fn busy() {
    loop {
        yield_now().await;
    }
}

/// Spawns a task in each state in which shutdown can find one, each owning an `owned()`.
fn populate<T: Send + 'static>(runtime: &Runtime, owned: impl Fn() -> T) -> Vec<JoinHandle<()>> {
    async fn holding<T>(_owned: T, started: Counter, future: impl Future) {
        started.bump();
        future.await;
    }
    let _context = runtime.enter();
    let started = Counter::default();
    let throttled = Group::builder("throttled").limit(0.01).build();
    let (periodic_owned, periodic_started) = (owned(), started.clone());
    let periodic = Periodic::new(HOUR).spawn(|mut ticks| {
        holding(periodic_owned, periodic_started, async move {
            loop {
                ticks.next().await;
            }
        })
    });
    let mut tasks = vec![
        spawn(holding(
            owned(),
            started.clone(),
            std::future::pending::<()>(),
        )),
        spawn(holding(owned(), started.clone(), sleep(HOUR))),
        spawn(holding(owned(), started.clone(), busy())),
        throttled.spawn(holding(owned(), started.clone(), busy())),
        periodic.unwrap(),
    ];
    runtime.block_on(started.reaches(tasks.len()));
    tasks.push(spawn(holding(owned(), started, sleep(HOUR))));
    tasks
}

#[test]
fn every_future_is_dropped_once_inside_the_runtime() {
    on_each_flavor(|flavor| {
        let runtime = flavor.runtime();
        let id = runtime.handle().id();
        let (sender, contexts) = mpsc::channel();
        let tasks = populate(&runtime, || {
            let sender = sender.clone();
            OnDrop::new(move || {
                let context = Handle::try_current().ok().map(|handle| handle.id());
                sender.send(context).unwrap();
            })
        });
        drop(runtime);
        let contexts: Vec<_> = contexts.try_iter().collect();
        assert_eq!(contexts, vec![Some(id); tasks.len()]);
    });
}

#[test]
fn handles_resolve_as_cancelled_after_every_kind_of_shutdown() {
    on_each_flavor(|flavor| {
        let endings: [fn(Runtime); 4] = [
            drop,
            Runtime::shutdown_background,
            |runtime| runtime.shutdown_timeout(Duration::ZERO),
            |runtime| runtime.shutdown_timeout(Duration::MAX),
        ];
        for end in endings {
            let (runtime, drops) = (flavor.runtime(), Counter::default());
            let tasks = populate(&runtime, || drops.on_drop());
            let count = tasks.len();
            end(runtime);
            for task in tasks {
                assert!(block_on(task).unwrap_err().is_cancelled());
            }
            assert_eq!(drops.get(), count);
        }
    });
}

#[test]
fn an_output_outlives_its_runtime() {
    on_each_flavor(|flavor| {
        let runtime = flavor.runtime();
        let task = runtime.spawn(async { 9 });
        while !task.is_finished() {
            runtime.block_on(async { sleep(Duration::from_micros(100)).await });
        }
        drop(runtime);
        assert_eq!(block_on(task).unwrap(), 9);
    });
}

#[test]
fn a_dead_runtime_cancels_what_is_spawned_on_it() {
    on_each_flavor(|flavor| {
        let (handle, drops) = (flavor.runtime().handle().clone(), Counter::default());
        let task = handle.spawn(drops.on_drop().held_for_ever());
        let owned = drops.on_drop();
        let job = handle.spawn_blocking(|| drop(owned));
        assert!(handle.block_on(task).unwrap_err().is_cancelled());
        assert!(handle.block_on(job).unwrap_err().is_cancelled());
        assert_eq!(drops.get(), 2);
    });
}

#[test]
fn spawns_that_race_with_shutdown_all_resolve() {
    on_each_flavor(|flavor| {
        for _ in 0..20 {
            let (runtime, drops) = (flavor.runtime(), Counter::default());
            let (handle, counted) = (runtime.handle().clone(), drops.clone());
            let (started, has_started) = mpsc::channel();
            let spawner = thread::spawn(move || {
                started.send(()).unwrap();
                let spawn_one = |_| handle.spawn(counted.on_drop().held_for_ever());
                (0..200).map(spawn_one).collect::<Vec<_>>()
            });
            has_started.recv().unwrap();
            drop(runtime);
            for task in spawner.join().unwrap() {
                assert!(block_on(task).unwrap_err().is_cancelled());
            }
            assert_eq!(drops.get(), 200);
        }
    });
}

#[test]
fn destructors_may_spawn_wake_abort_and_make_timers() {
    on_each_flavor(|flavor| {
        let (runtime, drops, completed) =
            (flavor.runtime(), Counter::default(), Counter::default());
        let tasks = populate(&runtime, || {
            let (sender, receiver) = oneshot::channel();
            let owned = drops.on_drop();
            let neighbour = runtime.spawn(async move { (receiver.await, drop(owned)) });
            let (drops, completed) = (drops.clone(), completed.clone());
            OnDrop::new(move || {
                let _ = sender.send(());
                neighbour.abort();
                spawn(drops.on_drop().held_for_ever());
                let owned = drops.on_drop();
                spawn_blocking(|| drop(owned));
                drop(sleep(HOUR));
                completed.bump();
            })
        });
        drop(runtime);
        assert_eq!(completed.get(), tasks.len());
        assert_eq!(drops.get(), 3 * tasks.len());
    });
}

#[test]
fn a_long_chain_of_waiting_tasks_is_dropped_without_recursion() {
    on_each_flavor(|flavor| {
        let (runtime, drops, started) = (flavor.runtime(), Counter::default(), Counter::default());
        let (first, mut previous) = oneshot::channel::<()>();
        for _ in 0..20_000 {
            let (sender, next) = oneshot::channel();
            let (owned, started) = ((sender, drops.on_drop()), started.clone());
            runtime.spawn(async move {
                started.bump();
                (previous.await, drop(owned))
            });
            previous = next;
        }
        runtime.block_on(started.reaches(20_000));
        drop(runtime);
        assert_eq!(drops.get(), 20_000);
        drop(first);
    });
}

/// A `!Send` future that sends its waker away, and counts its drop if that is on this thread.
fn homebound(wakers: &mpsc::Sender<std::task::Waker>, drops: &Counter) -> impl Future + use<> {
    let (home, drops, wakers) = (thread::current().id(), drops.clone(), wakers.clone());
    let owned = Rc::new(OnDrop::new(move || {
        if thread::current().id() == home {
            drops.bump();
        }
    }));
    std::future::poll_fn(move |cx| {
        let _owned = &owned;
        wakers.send(cx.waker().clone()).unwrap();
        std::task::Poll::<()>::Pending
    })
}

/// Wakes or drops each waker on another thread, until no sender is left.
fn distant_waker() -> (mpsc::Sender<std::task::Waker>, thread::JoinHandle<()>) {
    let (sender, wakers) = mpsc::channel::<std::task::Waker>();
    let wake_most = || {
        let kept = wakers.into_iter().enumerate().filter(|(n, _)| n % 8 != 0);
        kept.for_each(|(_, waker)| waker.wake());
    };
    (sender, thread::spawn(wake_most))
}

#[test]
fn a_local_set_drops_its_futures_on_its_own_thread() {
    on_each_flavor(|flavor| {
        let runtime = flavor.runtime();
        for _ in 0..30 {
            let ((wakers, waking), drops) = (distant_waker(), Counter::default());
            let local = LocalSet::new();
            for _ in 0..50 {
                local.spawn_local(homebound(&wakers, &drops));
            }
            local.block_on(&runtime, yield_now());
            drop((local, wakers));
            assert_eq!(drops.get(), 50);
            waking.join().unwrap();
        }
    });
}

#[test]
fn a_local_runtime_drops_its_futures_on_its_own_thread() {
    without_hanging(|| {
        for _ in 0..30 {
            let ((wakers, waking), drops) = (distant_waker(), Counter::default());
            let runtime = Builder::new_current_thread().build_local(Default::default());
            runtime.unwrap().block_on(async {
                for _ in 0..50 {
                    spawn_local(homebound(&wakers, &drops));
                }
                yield_now().await;
            });
            assert_eq!(drops.get(), 50);
            drop(wakers);
            waking.join().unwrap();
        }
    });
}

#[test]
fn drop_waits_for_a_running_job_and_resolves_queued_ones() {
    on_each_flavor(|flavor| {
        let runtime = flavor.builder().max_blocking_threads(1).build().unwrap();
        let (started, finished) = (Counter::default(), Counter::default());
        let (release, released) = mpsc::channel::<()>();
        // The job runs until shutdown drops this task.
        runtime.spawn(OnDrop::new(|| drop(release)).held_for_ever());
        let (starting, finishing) = (started.clone(), finished.on_drop());
        let running = runtime.spawn_blocking(move || {
            starting.bump();
            released.recv().unwrap_err();
            thread::sleep(Duration::from_millis(10));
            drop(finishing);
        });
        let owned = finished.on_drop();
        let queued = runtime.spawn_blocking(|| drop(owned));
        assert!(wait_until(|| started.get() == 1));
        drop(runtime);
        assert_eq!(finished.get(), 2);
        assert!(queued.is_finished());
        block_on(running).unwrap();
    });
}

#[test]
fn a_bounded_shutdown_leaves_a_stuck_job_to_finish_later() {
    on_each_flavor(|flavor| {
        let endings: [fn(Runtime); 2] = [Runtime::shutdown_background, |runtime| {
            runtime.shutdown_timeout(Duration::from_millis(5));
        }];
        for end in endings {
            let (runtime, started) = (flavor.runtime(), Counter::default());
            let (release, released) = mpsc::channel();
            let starting = started.clone();
            let job = runtime.spawn_blocking(move || {
                starting.bump();
                released.recv_timeout(PATIENCE)
            });
            assert!(wait_until(|| started.get() == 1));
            end(runtime);
            release.send(4).unwrap();
            assert_eq!(block_on(job).unwrap(), Ok(4));
        }
    });
}

#[test]
fn a_task_that_returns_from_blocking_to_a_closed_timer_is_cancelled() {
    without_hanging(|| {
        let (runtime, (blocked, has_blocked)) = (Flavor::Workers(1).runtime(), mpsc::channel());
        let task = runtime.spawn(async move {
            block_in_place(|| {
                blocked.send(()).unwrap();
                // Only the closing of the timers ends this.
                panic_of(|| block_on(sleep(HOUR)))
            });
            sleep(HOUR).await;
        });
        has_blocked.recv().unwrap();
        drop(runtime);
        assert!(block_on(task).unwrap_err().is_cancelled());
    });
}

#[test]
fn a_thread_stays_to_drop_the_tasks_however_short_the_keep_alive() {
    without_hanging(|| {
        for _ in 0..200 {
            let mut builder = Flavor::Workers(1).builder();
            let runtime = builder.thread_keep_alive(Duration::ZERO).build().unwrap();
            let task = runtime.spawn(busy());
            runtime.block_on(runtime.spawn(async {})).unwrap();
            drop(runtime);
            assert!(task.is_finished());
        }
    });
}

#[test]
fn every_thread_that_started_has_stopped() {
    on_each_flavor(|flavor| {
        let (starts, stops) = (Counter::default(), Counter::default());
        let (starting, stopping) = (starts.clone(), stops.clone());
        let runtime = flavor
            .builder()
            .on_thread_start(move || starting.bump())
            .on_thread_stop(move || stopping.bump())
            .build()
            .unwrap();
        runtime.block_on(runtime.spawn_blocking(|| ())).unwrap();
        drop(runtime);
        assert!(starts.get() > 0);
        assert_eq!(starts.get(), stops.get());
    });
}

#[test]
fn the_future_of_block_on_is_dropped_inside_the_runtime() {
    on_each_flavor(|flavor| {
        let (runtime, in_context) = (flavor.runtime(), Counter::default());
        // Unlike an `async` block, this keeps what it owns after it has ended.
        let future = |panics: bool| {
            let in_context = in_context.clone();
            let owned = OnDrop::new(move || {
                if Handle::try_current().is_ok() {
                    in_context.bump();
                }
            });
            std::future::poll_fn(move |_| {
                let _owned = &owned;
                assert!(!panics, "on purpose");
                std::task::Poll::Ready(())
            })
        };
        runtime.block_on(future(false));
        runtime.handle().block_on(future(false));
        panic_of(|| runtime.block_on(future(true)));
        assert_eq!(in_context.get(), 3);
    });
}

#[test]
fn a_destructor_can_block_until_another_task_is_cancelled() {
    const PAIRS: usize = 20;
    for workers in [1, 4] {
        without_hanging(move || {
            let (runtime, waited) = (Flavor::Workers(workers).runtime(), Counter::default());
            let mut senders = Vec::new();
            for _ in 0..PAIRS {
                let ((sender, receiver), waited) = (mpsc::channel::<()>(), waited.clone());
                let wait = move || {
                    block_in_place(|| receiver.recv().unwrap_err());
                    waited.bump();
                };
                runtime.spawn(OnDrop::new(wait).held_for_ever());
                senders.push(sender);
            }
            runtime.spawn(OnDrop::new(move || drop(senders)).held_for_ever());
            drop(runtime);
            assert_eq!(waited.get(), PAIRS);
        });
    }
}

#[test]
fn a_timeout_also_bounds_the_wait_for_a_stop_hook() {
    on_each_flavor(|flavor| {
        let gate = std::sync::Arc::new(std::sync::RwLock::new(()));
        let (hook_gate, _closed) = (gate.clone(), gate.write().unwrap());
        let mut builder = flavor.builder();
        builder.on_thread_stop(move || drop(hook_gate.read()));
        let runtime = builder.build().unwrap();
        runtime.block_on(runtime.spawn_blocking(|| ())).unwrap();
        runtime.shutdown_timeout(Duration::from_millis(20));
    });
}
