//! Tasks that never rest leave the others their share.

use std::time::Duration;

use flyball::task::{self, LocalSet, spawn_local};
use flyball::time::{self, consume, sleep};
use flyball::{Group, checkpoint, spawn, yield_now};
use flyball_tests::{Counter, Flavor, in_each_flavor, spin, wake_self, without_hanging};
use futures::channel::{mpsc, oneshot};
use futures::{SinkExt, StreamExt};

/// Starts tasks that never rest, and that call the argument in each step.
type Hog = fn(fn());

fn two_that_wake_each_other(work: fn()) {
    let (to_first, from_second) = mpsc::unbounded();
    let (to_second, from_first) = mpsc::unbounded();
    to_first.unbounded_send(()).unwrap();
    for (mut inbox, mut outbox) in [(from_second, to_second), (from_first, to_first)] {
        spawn(async move {
            while inbox.next().await.is_some() && outbox.send(()).await.is_ok() {
                work();
                // On two workers the reply may be there already.
                checkpoint().await;
            }
        });
    }
}

fn chain_of_spawns(work: fn()) {
    spawn(async move {
        work();
        chain_of_spawns(work);
    });
}

fn repeat<F: Future + Send>(work: fn(), suspend: impl Fn() -> F + Send + 'static) {
    spawn(async move {
        loop {
            work();
            suspend().await;
        }
    });
}

const HOGS: [(&str, Hog); 7] = [
    ("two that wake each other", two_that_wake_each_other),
    ("a chain of spawns", chain_of_spawns),
    ("a loop of yields", |work| repeat(work, yield_now)),
    ("a loop of self-wakes", |work| repeat(work, wake_self)),
    ("a loop of checkpoints", |work| repeat(work, checkpoint)),
    ("a loop of joins", |work| repeat(work, || spawn(async {}))),
    ("a loop of elapsed sleeps", |work| {
        repeat(work, || sleep(Duration::ZERO));
    }),
];

/// Needs a turn through each way into the run queue: a spawn, a yield, a timer and a remote wake.
async fn bystander() {
    for _ in 0..5 {
        spawn(yield_now()).await.unwrap();
        sleep(Duration::from_micros(100)).await;
        let (sender, receiver) = oneshot::channel();
        std::thread::spawn(|| sender.send(()));
        receiver.await.unwrap();
    }
}

#[test]
fn every_hog_lets_others_finish() {
    for (name, hog) in HOGS {
        for flavor in [
            Flavor::CurrentThread,
            Flavor::Workers(1),
            Flavor::Workers(2),
        ] {
            println!("{name} on {flavor:?}");
            without_hanging(move || {
                flavor.runtime().block_on(async {
                    (0..2 * flavor.workers()).for_each(|_| hog(|| ()));
                    spawn(bystander()).await.unwrap();
                    bystander().await;
                });
            });
        }
    }
}

const STEP: Duration = Duration::from_micros(20);

/// The share of a second that a plain task gets beside `hog`, each started in its group.
fn share_beside(hog: Hog, hogs: &Group, plain: &Group) -> f64 {
    let mut builder = Flavor::CurrentThread.builder();
    builder.start_paused(true).build().unwrap().block_on(async {
        let (steps, start) = (Counter::default(), time::Instant::now());
        let counted = steps.clone();
        hogs.spawn(async move { hog(|| consume(STEP)) });
        plain.spawn(async move {
            loop {
                consume(STEP);
                counted.bump();
                yield_now().await;
            }
        });
        sleep(Duration::from_secs(1)).await;
        STEP.as_secs_f64() * steps.get() as f64 / start.elapsed().as_secs_f64()
    })
}

#[test]
fn every_hog_leaves_another_group_its_half() {
    without_hanging(|| {
        for (name, hog) in HOGS {
            let [hogs, plain] = ["hogs", "plain"].map(|name| Group::builder(name).build());
            let share = share_beside(hog, &hogs, &plain);
            assert!((share - 0.5).abs() < 0.01, "{share} beside {name}");
        }
    });
}

#[test]
fn every_hog_leaves_a_task_of_its_own_group_a_third() {
    without_hanging(|| {
        for (name, hog) in HOGS {
            let group = Group::builder("shared").build();
            // No hog has more than two tasks at a time.
            let share = share_beside(hog, &group, &group);
            assert!(share > 1.0 / 3.0 - 0.01, "{share} beside {name}");
        }
    });
}

async fn work_for_ever() {
    loop {
        spin(STEP);
        yield_now().await;
    }
}

async fn work_briefly() {
    for _ in 0..3 {
        spin(STEP);
        yield_now().await;
    }
}

#[test]
fn the_lightest_group_progresses_beside_the_heaviest() {
    in_each_flavor(async |flavor| {
        let heaviest = Group::builder("heaviest").weight(u32::MAX).build();
        for _ in 0..2 * flavor.workers() {
            heaviest.spawn(work_for_ever());
        }
        let lightest = Group::builder("lightest").weight(1).build();
        lightest.spawn(work_briefly()).await.unwrap();
    });
}

#[test]
fn the_lightest_task_progresses_beside_the_heaviest() {
    in_each_flavor(async |flavor| {
        for _ in 0..2 * flavor.workers() {
            let heaviest = task::Builder::new().weight(u32::MAX);
            heaviest.spawn(work_for_ever());
        }
        spawn(work_briefly()).await.unwrap();
    });
}

#[test]
fn a_busy_local_set_lets_everything_else_finish() {
    in_each_flavor(async |_| {
        fn local_chain() {
            spawn_local(async { local_chain() });
        }
        let local = LocalSet::new();
        local.spawn_local(work_for_ever());
        local.spawn_local(async { local_chain() });
        let others = async {
            spawn_local(bystander()).await.unwrap();
            spawn(bystander()).await.unwrap();
        };
        local.run_until(others).await;
    });
}

#[test]
fn a_busy_block_on_lets_tasks_finish() {
    in_each_flavor(async |_| {
        let task = spawn(bystander());
        while !task.is_finished() {
            wake_self().await;
        }
        task.await.unwrap();
    });
}
