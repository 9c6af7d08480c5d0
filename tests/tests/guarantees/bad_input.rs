//! Bad input gets a message that names the value and what is allowed, and harms no running task.

use std::cell::Cell;
use std::io::ErrorKind;
use std::panic;
use std::sync::{Arc, Once, mpsc};
use std::time::Duration;

use flyball::control::Gains;
use flyball::task::{self, spawn_blocking, spawn_local};
use flyball::time::{interval, sleep, timeout};
use flyball::{Builder, Group, Handle, JoinSet, Periodic, PeriodicError, spawn};
use flyball_tests::{Counter, Flavor, assert_mentions, in_each_flavor, on_each_flavor, panic_of};

fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

#[track_caller]
fn assert_refused(builder: &mut Builder, words: &[&str]) {
    let error = builder.build().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput);
    assert_mentions(&error.to_string(), words);
}

/// Checks that `action` panics with all of `words`, and blames a line of this file.
#[track_caller]
fn assert_panics_here<T>(action: impl FnOnce() -> T, words: &[&str]) {
    thread_local!(static BLAMED_HERE: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            BLAMED_HERE.set(panic.location().is_some_and(|at| at.file() == file!()));
            report(panic);
        }));
    });
    let message = panic_of(action);
    assert!(BLAMED_HERE.take(), "not at the caller's line: {message}");
    assert_mentions(&message, words);
}

#[test]
fn unstable_gains_are_refused() {
    on_each_flavor(|flavor| {
        let paper = Gains::default();
        for (gains, words) in [
            (Gains { k_pi: 2.5, ..paper }, ["k_pi", "2.5", "must be"]),
            (
                Gains {
                    k_rr: 40.0,
                    ..paper
                },
                ["k_rr", "40", "must be"],
            ),
            (Gains { z_rr: 1.5, ..paper }, ["z_rr", "1.5", "must be"]),
            (
                Gains {
                    k_rr: f64::NAN,
                    ..paper
                },
                ["k_rr", "NaN", "must be"],
            ),
        ] {
            assert_refused(flavor.builder().gains(gains), &words);
        }
    });
}

#[test]
fn a_zero_round_is_refused_and_the_old_one_stays() {
    on_each_flavor(|flavor| {
        let words = ["round is 0ns", "from 1µs to 1s"];
        assert_refused(flavor.builder().round(Duration::ZERO), &words);
        assert_refused(flavor.builder().round(Duration::MAX), &words[1..]);
        let runtime = flavor.builder().round(millis(2)).build().unwrap();
        let running = runtime.spawn(async { sleep(millis(1)).await });
        let error = runtime.handle().set_round(Duration::ZERO).unwrap_err();
        assert_mentions(&error.to_string(), &words);
        assert_eq!(runtime.handle().round(), millis(2));
        runtime.block_on(running).unwrap();
    });
}

#[test]
fn impossible_threads_and_clocks_are_refused() {
    let builder = Builder::new_multi_thread;
    assert_panics_here(
        || builder().worker_threads(0).build(),
        &["Worker", "0", "from 1"],
    );
    assert_panics_here(
        || builder().max_blocking_threads(0).build(),
        &["blocking", "0"],
    );
    assert_refused(
        builder().stall_threshold(Duration::ZERO),
        &["stall_threshold", "above zero"],
    );
    assert_refused(
        builder().start_paused(true),
        &["start_paused", "current_thread"],
    );
}

#[test]
fn an_impossible_periodic_task_is_refused() {
    in_each_flavor(async |_| {
        let every = |period| Periodic::new(millis(period));
        for (task, words) in [
            (every(0), ["period is 0ns", "above zero"]),
            (
                every(10).deadline(millis(0)),
                ["deadline is 0ns", "above zero"],
            ),
            (every(10).work(millis(11)), ["work is 11ms", "10ms"]),
            (
                every(10).deadline(millis(4)).work(millis(5)),
                ["work is 5ms", "4ms"],
            ),
        ] {
            let error = task.spawn(|_| async {}).unwrap_err();
            assert_mentions(&error.to_string(), &words);
        }
    });
}

#[test]
fn admission_counts_every_worker_and_refuses_only_what_exceeds_them() {
    in_each_flavor(async |flavor| {
        let jobs = Counter::default();
        let admit = |percent: u64| {
            let jobs = jobs.clone();
            let task = Periodic::new(millis(1)).work(Duration::from_micros(10 * percent));
            task.spawn(|mut ticks| async move {
                loop {
                    ticks.next().await;
                    jobs.bump();
                }
            })
        };
        let mut admitted = Vec::from_iter((0..flavor.workers()).map(|_| admit(60).unwrap()));
        let error = admit(50).unwrap_err();
        assert!(matches!(error, PeriodicError::DoesNotFit { .. }));
        assert_mentions(&error.to_string(), &["50.00%", "40.00%", "100%"]);
        admitted.extend((0..flavor.workers()).map(|_| admit(40).unwrap()));
        admit(1).unwrap_err();

        jobs.reaches(jobs.get() + 20).await;
        assert!(admitted.iter().all(|task| !task.is_finished()));
        let ended = admitted.swap_remove(0);
        ended.abort();
        let _: flyball::JoinError = ended.await.unwrap_err();
        admit(60).unwrap();
    });
}

#[test]
fn a_bad_weight_or_limit_panics_at_the_callers_line_and_changes_nothing() {
    in_each_flavor(async |_| {
        let group = Group::builder("running").weight(3).limit(0.5).build();
        let running = group.spawn(async { sleep(millis(1)).await });
        let words = ["weight is 0", "from 1"];
        assert_panics_here(|| Group::builder("bad").weight(0), &words);
        assert_panics_here(|| task::Builder::new().weight(0), &words);
        assert_panics_here(|| group.set_weight(0), &words);
        for limit in [0.0, -0.5, f64::NAN, f64::INFINITY] {
            let words = [&format!("limit is {limit:?}"), "above 0"];
            assert_panics_here(|| Group::builder("bad").limit(limit), &words);
            assert_panics_here(|| group.set_limit(Some(limit)), &words);
        }
        assert_eq!((group.weight(), group.limit()), (3, Some(0.5)));
        running.await.unwrap();
    });
}

#[test]
fn needing_a_runtime_where_there_is_none_panics_at_the_callers_line() {
    let words = ["runtime", "block_on"];
    assert_panics_here(|| spawn(async {}), &words);
    assert_panics_here(|| spawn_blocking(|| ()), &words);
    assert_panics_here(|| Group::builder("none").build().spawn(async {}), &words);
    assert_panics_here(|| JoinSet::new().spawn(async {}), &words);
    assert_panics_here(|| Periodic::new(millis(1)).spawn(|_| async {}), &words);
    assert_panics_here(|| sleep(millis(1)), &words);
    assert_panics_here(|| timeout(millis(1), async {}), &words);
    assert_panics_here(|| interval(millis(1)), &words);
    assert_panics_here(|| Handle::current().id(), &words);
    assert_panics_here(|| spawn_local(async {}), &["LocalSet", "LocalRuntime"]);
}

#[test]
fn dropping_a_runtime_in_its_own_task_panics_there_and_still_shuts_down() {
    on_each_flavor(|flavor| {
        // Only a thread that holds a current-thread runtime can run its tasks.
        if flavor == Flavor::CurrentThread {
            return;
        }
        let (runtime, drops) = (flavor.runtime(), Counter::default());
        let bystander = runtime.spawn(drops.on_drop().held_for_ever());
        let owner = runtime
            .handle()
            .clone()
            .spawn(async { panic_of(|| drop(runtime)) });
        let message = futures::executor::block_on(owner).unwrap();
        assert_mentions(&message, &["drop a runtime", "shutdown_background"]);
        assert!(
            futures::executor::block_on(bystander)
                .unwrap_err()
                .is_cancelled()
        );
        assert_eq!(drops.get(), 1);
    });
}

#[test]
fn a_runtime_can_be_dropped_in_its_own_blocking_job() {
    on_each_flavor(|flavor| {
        let runtime = Arc::new(flavor.runtime());
        let bystander = runtime.spawn(std::future::pending::<()>());
        let (last_owner, (release, released)) = (Arc::clone(&runtime), mpsc::channel::<()>());
        let job = runtime.spawn_blocking(move || {
            released.recv().unwrap_err();
            drop(last_owner);
        });
        drop((runtime, release));
        futures::executor::block_on(job).unwrap();
        assert!(
            futures::executor::block_on(bystander)
                .unwrap_err()
                .is_cancelled()
        );
    });
}

#[test]
fn a_thread_name_that_fails_is_an_error_and_leaves_hand_over_working() {
    let mut builder = Builder::new_multi_thread();
    assert_refused(builder.thread_name("a\0b"), &["NUL"]);

    flyball_tests::without_hanging(|| {
        let calls = Counter::default();
        let name = move || {
            calls.bump();
            assert_ne!(calls.get(), 2, "on purpose");
            "worker".to_owned()
        };
        let runtime = Flavor::Workers(1).builder().thread_name_fn(name).build();
        let runtime = runtime.unwrap();
        let (sender, receiver) = mpsc::channel();
        let blocked = runtime.spawn(async move {
            spawn(async move { sender.send(()) });
            receiver.recv()
        });
        runtime.block_on(blocked).unwrap().unwrap();
    });
}
