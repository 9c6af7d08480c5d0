//! The tasks of a `LocalSet` are scheduled, timed and grouped one by one.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use flyball::task::{self, LocalSet, spawn_local};
use flyball::time::{self, Instant};
use flyball::{Builder, Group, Handle, yield_now};

use crate::support::{Usage, assert_near, ms, paused, run, shares, us, usages};

const HEAVY_POLL: Duration = ms(5);

fn run_in_a_set<F: Future>(future: F) -> F::Output {
    run(LocalSet::new().run_until(future))
}

/// The longest that a light task is late, over two seconds from when the heavy ones are known.
async fn worst_lateness(settling: Duration) -> Duration {
    let light = spawn_local(async move {
        let (start, mut worst) = (Instant::now(), Duration::ZERO);
        while start.elapsed() < settling + ms(2000) {
            let due = Instant::now() + us(1300);
            time::sleep_until(due).await;
            time::consume(us(20));
            if due > start + settling {
                worst = worst.max(due.elapsed());
            }
        }
        worst
    });
    light.await.unwrap()
}

#[test]
fn a_light_task_waits_for_one_heavy_poll_however_many_are_runnable() {
    for callers in [2, 8, 200] {
        let worst = run_in_a_set(async {
            for _ in 0..callers {
                spawn_local(async {
                    loop {
                        time::consume(HEAVY_POLL);
                        time::sleep(us(100)).await;
                    }
                });
            }
            worst_lateness(3 * callers * HEAVY_POLL).await
        });
        assert!(worst <= HEAVY_POLL + us(20), "{callers}: {worst:?}");
    }
}

#[test]
fn so_it_does_when_each_heavy_poll_is_a_new_tasks() {
    let worst = run_in_a_set(async {
        for _ in 0..50 {
            spawn_local(async {
                loop {
                    // As a connection does, it finds nothing to read at first.
                    let connection = async {
                        time::sleep(us(10)).await;
                        time::consume(HEAVY_POLL);
                    };
                    spawn_local(connection).await.unwrap();
                }
            });
        }
        worst_lateness(ms(600)).await
    });
    assert!(worst <= HEAVY_POLL + us(20), "{worst:?}");
}

#[test]
fn the_future_that_polls_the_set_waits_for_one_heavy_poll_too() {
    run_in_a_set(async {
        for _ in 0..30 {
            spawn_local(Usage::default().hog(HEAVY_POLL));
        }
        time::sleep(ms(500)).await;
        for _ in 0..100 {
            let due = Instant::now() + ms(7);
            time::sleep_until(due).await;
            assert!(due.elapsed() <= HEAVY_POLL, "{:?}", due.elapsed());
        }
    });
}

#[test]
fn tasks_get_equal_shares_whatever_the_length_of_their_polls() {
    let usages = usages::<3>();
    let got = run_in_a_set(async {
        for (usage, poll) in usages.iter().zip([us(10), us(200), HEAVY_POLL]) {
            spawn_local(usage.hog(poll));
        }
        shares(&usages, ms(2000)).await
    });
    assert_near(&got, &[1.0 / 3.0; 3], 0.01);
}

#[test]
fn groups_divide_the_thread_by_weight_and_children_join_them() {
    let usages = usages::<2>();
    let got = run_in_a_set(async {
        for (usage, (weight, tasks)) in usages.iter().cloned().zip([(3, 1), (1, 5)]) {
            let group = Group::builder("tenant").weight(weight).build();
            task::Builder::new().group(&group).spawn_local(async move {
                (0..tasks).for_each(|_| drop(spawn_local(usage.hog(us(300)))));
            });
        }
        shares(&usages, ms(2000)).await
    });
    assert_near(&got, &[0.75, 0.25], 0.01);
}

#[test]
fn one_limit_covers_a_groups_local_tasks_and_its_others() {
    let usage = Usage::default();
    let mut builder = Builder::new_current_thread();
    let runtime = builder.start_paused(true).build().unwrap();
    LocalSet::new().block_on(&runtime, async {
        let group = Group::builder("capped").limit(0.3).build();
        let in_group = task::Builder::new().group(&group);
        let usages = [usage.clone()];
        let local = in_group.spawn_local(usage.hog(HEAVY_POLL));
        assert_near(&shares(&usages, ms(5000)).await, &[0.3], 0.01);
        in_group.spawn(usage.hog(ms(1)));
        assert_near(&shares(&usages, ms(5000)).await, &[0.3], 0.01);

        // Neither an abort nor a new limit waits for the pause to end.
        group.set_limit(1e-6);
        time::sleep(ms(1000)).await;
        local.abort();
        time::timeout(ms(21), local).await.unwrap().unwrap_err();
        let waiting = in_group.spawn_local(async {});
        time::sleep(ms(100)).await;
        assert!(!waiting.is_finished());
        group.set_limit(None);
        time::timeout(ms(25), waiting).await.unwrap().unwrap();
    });
}

#[test]
fn a_snapshot_shows_each_task_and_counts_its_time_once() {
    let snapshot = run(async {
        let set = LocalSet::new();
        let named = task::Builder::new().name("report");
        let main = async {
            let ended = spawn_local(async {
                time::consume(ms(3));
                time::advance(ms(1000)).await;
            });
            ended.await.unwrap();
            let observer = named.spawn_local(async {
                time::consume(ms(7));
                yield_now().await;
                time::consume(ms(2));
                Handle::current().snapshot()
            });
            observer.await.unwrap()
        };
        set.run_until(main).await
    });
    let [root, report] = &snapshot.tasks[..] else {
        panic!("{snapshot:#?}");
    };
    assert_eq!((root.polls.time, root.current_poll), (ms(0), None));
    assert_eq!(report.name.as_deref(), Some("report"));
    assert_eq!(
        (report.polls.time, report.current_poll),
        (ms(7), Some(ms(2)))
    );
    assert_eq!(snapshot.finished[0].polls.time, ms(3));
    assert_eq!(snapshot.groups[0].polls.time, ms(10));
    assert_eq!(snapshot.workers[0].busy_time, ms(10));
    let long_polls = snapshot.long_local_polls.iter().map(|it| it.polls.time);
    assert_eq!(Vec::from_iter(long_polls), [ms(7), ms(3)]);
}

#[test]
fn the_counts_of_a_set_outlast_it() {
    let snapshot = run(async {
        for _ in 0..3 {
            let set = LocalSet::new();
            set.spawn_local(async { time::consume(ms(2)) });
            set.await;
        }
        Handle::current().snapshot()
    });
    let ended = &snapshot.finished[0];
    assert_eq!((ended.tasks, ended.polls.time), (3, ms(6)));
    assert_eq!(snapshot.groups[0].polls.time, ms(6));
}

#[test]
fn tasks_that_a_limit_holds_follow_their_set_to_another_runtime_or_to_none() {
    let (set, polls) = (LocalSet::new(), Rc::new(Cell::new(0)));
    let (group, counted) = (Group::builder("capped").limit(0.01).build(), polls.clone());
    let entered = set.enter();
    let task = task::Builder::new().group(&group).spawn_local(async move {
        while counted.replace(counted.get() + 1) < 2 {
            time::consume(ms(100));
            yield_now().await;
        }
    });
    drop((entered, group));
    for expected in [1, 2] {
        set.block_on(&paused().build().unwrap(), async {
            time::sleep(ms(500)).await
        });
        assert_eq!(polls.get(), expected);
    }
    futures::executor::block_on(set.run_until(task)).unwrap();
}

#[test]
fn a_task_may_block_on_its_own_set() {
    let set = Rc::new(LocalSet::new());
    let own = Rc::clone(&set);
    let outer = set.spawn_local(async move {
        let inner = futures::executor::block_on(own.run_until(spawn_local(async { 6 })));
        yield_now().await;
        inner.unwrap() + 1
    });
    assert_eq!(run(set.run_until(outer)).unwrap(), 7);
}
