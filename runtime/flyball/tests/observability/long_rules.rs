//! Rules that take only the long polls of their tasks.

use std::time::Duration;

use flyball::runtime::Preemption;
use flyball::time::{self, Instant};
use flyball::{Builder, Group, Handle, Runtime, spawn, task, yield_now};

use crate::rules::{RulesFile, wait_for};
use crate::support::{group, ms};

const RULE: &str = "{name = 'heavy', long = true, limit = 0.3, future = '*::connection'}";
const LIGHT: Duration = Duration::from_micros(20);

/// A request is a poll of each of these lengths, with a wait for I/O before it. Returns the most
/// by which a request that has only light polls was late.
async fn connection(requests: impl Iterator<Item = &'static [Duration]>) -> Duration {
    let mut worst = Duration::ZERO;
    for polls in requests {
        for &poll in polls {
            let due = Instant::now() + Duration::from_micros(500);
            time::sleep_until(due).await;
            if polls == [LIGHT] {
                worst = worst.max(due.elapsed());
            }
            time::consume(poll);
        }
    }
    worst
}

fn endless(polls: &'static [Duration]) -> impl Future<Output = Duration> + Send {
    connection(std::iter::repeat(polls))
}

fn light() -> impl Future<Output = Duration> + Send {
    connection(std::iter::repeat_n(&[LIGHT][..], 200))
}

fn preempting(file: &RulesFile) -> Runtime {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(1).preemption(Preemption::Polls);
    builder.start_paused(true).rules(&file.0).build().unwrap()
}

fn run<F: Future<Output: Send> + Send + 'static>(runtime: &Runtime, test: F) -> F::Output {
    runtime.block_on(runtime.spawn(test)).unwrap()
}

/// The part of the coming two seconds for which the worker is busy.
async fn busy() -> f64 {
    time::sleep(ms(200)).await;
    let earlier = Handle::current().snapshot();
    time::sleep(ms(2000)).await;
    let groups = Handle::current().snapshot().since(&earlier).groups;
    groups.iter().map(|group| group.share).sum()
}

const DOWNLOADS: [&[Duration]; 2] = [&[ms(4)], &[ms(2), LIGHT, LIGHT]];

/// The wait behind four such downloads, where no poll can be stopped. Those that have short polls
/// in between leave the group together, so each may have its next long poll at once.
const UNSTOPPABLE: [Duration; 2] = [ms(4), ms(4 * 2)];

#[test]
fn the_long_polls_keep_to_the_limit_and_other_connections_stay_quick() {
    let file = RulesFile::new("long", RULE);
    for (download, unstoppable) in DOWNLOADS.into_iter().zip(UNSTOPPABLE) {
        for (runtime, most) in [
            (file.paused().unwrap(), unstoppable),
            (preempting(&file), ms(1)),
        ] {
            let (busy, worst) = run(&runtime, async move {
                (0..4).for_each(|_| _ = spawn(endless(download)));
                (busy().await, spawn(light()).await.unwrap())
            });
            assert!(
                (0.29..0.32).contains(&busy) && worst <= most + 4 * LIGHT,
                "{busy} {worst:?}"
            );
        }
    }
}

#[test]
fn so_it_is_for_the_tasks_of_a_local_set() {
    let file = RulesFile::new("long-local", RULE);
    for (download, unstoppable) in DOWNLOADS.into_iter().zip(UNSTOPPABLE) {
        let (busy, worst) = task::LocalSet::new().block_on(&file.paused().unwrap(), async {
            (0..4).for_each(|_| _ = task::spawn_local(endless(download)));
            (busy().await, task::spawn_local(light()).await.unwrap())
        });
        assert!(
            (0.29..0.32).contains(&busy) && worst <= unstoppable + 4 * LIGHT,
            "{busy} {worst:?}"
        );
    }
}

#[test]
fn a_connection_for_each_heavy_request_keeps_to_the_limit_where_polls_can_be_stopped() {
    let file = RulesFile::new("long-fresh", RULE);
    let busy = run(&preempting(&file), async {
        let client = || async {
            loop {
                _ = spawn(connection(std::iter::once(DOWNLOADS[0]))).await;
            }
        };
        (0..4).for_each(|_| _ = spawn(client()));
        busy().await
    });
    assert!((0.29..0.31).contains(&busy), "{busy}");
}

#[test]
fn a_light_request_does_not_pay_for_the_heavy_one_before_it_on_its_connection() {
    let file = RulesFile::new("long-pooled", RULE);
    let worst = run(&preempting(&file), async {
        (0..4).for_each(|_| _ = spawn(endless(DOWNLOADS[0])));
        let request = |number| {
            if number % 10 == 9 {
                DOWNLOADS[0]
            } else {
                &[LIGHT][..]
            }
        };
        spawn(connection((0..200).map(request))).await.unwrap()
    });
    assert!(worst <= ms(1), "{worst:?}");
}

#[test]
fn what_a_task_spawns_between_long_polls_joins_its_own_group() {
    let rules = "{name = 'heavy', long = true, task = 'parent'}, {name = 'own', task = 'parent'}";
    let runtime = RulesFile::new("long-children", rules).paused().unwrap();
    let parent = async {
        time::consume(ms(1));
        yield_now().await;
        time::consume(ms(2));
        let child = spawn(async { Group::current().name().to_owned() });
        child.await.unwrap()
    };
    let parent = (task::Builder::new().name("parent")).spawn_on(parent, runtime.handle());
    assert_eq!(runtime.block_on(parent).unwrap(), "own");
    let snapshot = runtime.handle().snapshot();
    assert_eq!(group(&snapshot, "heavy").polls.time, ms(3));
    let polls = snapshot.long_polls[0].polls;
    assert_eq!((polls.count, polls.time), (2, ms(3)));
}

#[test]
fn an_edit_adds_and_removes_the_rule_for_open_connections() {
    let file = RulesFile::new("long-edit", "");
    let runtime = file.paused().unwrap();
    (0..4).for_each(|_| _ = runtime.spawn(endless(DOWNLOADS[0])));
    for (rules, patterns, percent) in [("", 0, 100.0), (RULE, 1, 30.0), ("", 0, 100.0)] {
        file.write(rules);
        wait_for(&runtime, |it| {
            it.rules.as_ref().unwrap().patterns.len() == patterns
        });
        assert_eq!((run(&runtime, busy()) * 100.0).round(), percent);
    }
}
