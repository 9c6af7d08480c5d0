//! `LocalSet`, `LocalRuntime` and `spawn_local`.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use flyball::task::{self, LocalSet, spawn_local};
use flyball::time::{Instant, sleep};
use flyball::{Builder, spawn, yield_now};
use flyball_tests::{
    Counter, OnDrop, in_each_flavor, on_each_flavor, panic_of, poll_once, without_hanging,
};
use futures::executor::block_on;

#[test]
fn awaiting_a_set_runs_its_tasks_and_theirs_to_the_end() {
    in_each_flavor(async |_| {
        let (local, finished) = (LocalSet::new(), Rc::new(Cell::new(0)));
        for _ in 0..300 {
            let finished = Rc::clone(&finished);
            local.spawn_local(async {
                yield_now().await;
                spawn_local(async move {
                    sleep(Duration::from_micros(100)).await;
                    finished.set(finished.get() + 1);
                });
            });
        }
        local.await;
        assert_eq!(finished.get(), 300);
    });
}

#[test]
fn tasks_run_only_while_the_set_does_and_resume_later() {
    on_each_flavor(|flavor| {
        let (runtime, local, log) = (
            flavor.runtime(),
            LocalSet::new(),
            Rc::new(RefCell::new(vec![])),
        );
        let [_, last] = [1, 2].map(|number| {
            let log = Rc::clone(&log);
            local.spawn_local(async move { log.borrow_mut().push(number) })
        });
        runtime.block_on(async { sleep(Duration::from_millis(1)).await });
        assert!(log.borrow().is_empty());
        local.block_on(&runtime, last).unwrap();
        assert_eq!(*log.borrow(), [1, 2]);
    });
}

#[test]
fn entering_a_set_directs_spawn_local_to_it() {
    in_each_flavor(async |_| {
        let (outer, inner) = (LocalSet::new(), LocalSet::new());
        assert_ne!(outer.id(), inner.id());
        let entered = outer.enter();
        let on_inner = {
            let _entered = inner.enter();
            spawn_local(async {})
        };
        let on_outer = spawn_local(async {});
        drop(entered);
        panic_of(|| spawn_local(async {}));
        outer.await;
        assert!(on_outer.is_finished() && !on_inner.is_finished());
        inner.await;
        assert!(on_inner.is_finished());
    });
}

#[test]
fn a_spawn_from_beside_a_waiting_set_wakes_it() {
    in_each_flavor(async |_| {
        let (local, (sender, receiver)) = (LocalSet::new(), futures::channel::oneshot::channel());
        let beside = async {
            yield_now().await;
            local.spawn_local(async { sender.send(8) });
        };
        let (received, ()) = futures::future::join(local.run_until(receiver), beside).await;
        assert_eq!(received, Ok(8));
    });
}

#[test]
fn sets_nest() {
    in_each_flavor(async |_| {
        let (outer, inner) = (LocalSet::new(), LocalSet::new());
        let on_outer = outer.spawn_local(async move {
            let nested = inner
                .run_until(async { spawn_local(async { 1 }).await })
                .await;
            drop(inner);
            nested.unwrap() + spawn_local(async { 2 }).await.unwrap()
        });
        assert_eq!(outer.run_until(on_outer).await.unwrap(), 3);
    });
}

#[test]
fn a_local_task_has_an_id_and_can_be_aborted_from_another_thread() {
    in_each_flavor(async |_| {
        let (local, drops) = (LocalSet::new(), Counter::default());
        let named = local.spawn_local(async { task::id() });
        let endless = local.spawn_local(drops.on_drop().held_for_ever());
        assert_eq!(named.id(), local.run_until(named).await.unwrap());
        let abort = endless.abort_handle();
        std::thread::spawn(move || abort.abort());
        local.await;
        assert!(endless.await.unwrap_err().is_cancelled());
        assert_eq!(drops.get(), 1);
    });
}

#[test]
fn dropping_a_set_cancels_its_tasks_and_those_that_their_destructors_spawn() {
    in_each_flavor(async |_| {
        let (mut local, drops) = (LocalSet::new(), Counter::default());
        let late = drops.on_drop().held_for_ever();
        let started = local.spawn_local(OnDrop::new(|| drop(spawn_local(late))).held_for_ever());
        assert!(poll_once(&mut local).await.is_pending());
        let unstarted = local.spawn_local(drops.on_drop().held_for_ever());
        drop(local);
        assert_eq!(drops.get(), 2);
        for task in [started, unstarted] {
            assert!(task.await.unwrap_err().is_cancelled());
        }
    });
}

#[test]
fn a_set_runs_on_another_executor_and_may_die_with_its_thread() {
    without_hanging(|| {
        thread_local!(static SET: LocalSet = LocalSet::new());
        let drops = Counter::default();
        let endless = drops.on_drop().held_for_ever();
        let on_another_executor = || {
            SET.with(|set| {
                set.spawn_local(endless);
                block_on(set.run_until(async { spawn_local(async { 6 }).await }))
            })
        };
        let output = std::thread::spawn(on_another_executor).join().unwrap();
        assert_eq!((output.unwrap(), drops.get()), (6, 1));
    });
}

#[flyball::test(start_paused = true)]
async fn the_virtual_clock_waits_for_local_tasks() {
    let (local, start) = (LocalSet::new(), Instant::now());
    let _timer = spawn(sleep(Duration::from_secs(1)));
    local.spawn_local(async {
        for _ in 0..1000 {
            yield_now().await;
        }
    });
    local.await;
    assert_eq!(start.elapsed(), Duration::ZERO);
}

#[test]
fn a_local_runtime_spawns_local_tasks_from_any_of_its_tasks_but_no_other_thread() {
    without_hanging(|| {
        let runtime = Builder::new_current_thread().build_local(Default::default());
        let runtime = runtime.unwrap();
        let early = runtime.spawn_local(async { Rc::new(1) });
        runtime.block_on(async {
            assert_eq!(*early.await.unwrap(), 1);
            let from_a_send_task = spawn(async { spawn_local(async { *Rc::new(2) }).await });
            assert_eq!(from_a_send_task.await.unwrap().unwrap(), 2);
            let elsewhere = task::spawn_blocking(|| panic_of(|| spawn_local(async {})));
            assert!(elsewhere.await.unwrap().contains("thread"));
        });
    });
}

#[test]
fn on_a_local_runtime_a_task_outlives_the_set_that_was_running() {
    without_hanging(|| {
        let runtime = flyball::runtime::LocalRuntime::new().unwrap();
        let mut task = None;
        let spawning = async { task = Some(spawn_local(async { 7 })) };
        runtime.block_on(LocalSet::new().run_until(spawning));
        assert_eq!(runtime.block_on(task.unwrap()).unwrap(), 7);
    });
}
