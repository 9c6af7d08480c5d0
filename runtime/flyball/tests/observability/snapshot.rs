use std::future::pending;
use std::sync::mpsc;
use std::time::Duration;

use flyball::snapshot::Snapshot;
use flyball::{Builder, Group, Handle, Periodic, time};

use crate::support::{AWKWARD_NAME, PATIENCE, group, hog, ms, named, paused, task};

fn snapshot() -> Snapshot {
    Handle::current().snapshot()
}

#[track_caller]
fn assert_share(set_point: Option<f64>, share: f64, expected: f64) {
    assert!(
        (set_point.unwrap() - expected).abs() < 1e-9,
        "{set_point:?}"
    );
    assert!((share - expected).abs() < 0.01, "{share}");
}

#[test]
fn a_task_has_its_name_place_and_exact_poll_times() {
    paused().block_on(async {
        let work = async {
            for length in [1, 5, 2] {
                time::consume(ms(length));
                time::sleep(ms(1)).await;
            }
            pending::<()>().await
        };
        let (handle, line) = (named(AWKWARD_NAME).spawn(work), line!());
        time::sleep(ms(80)).await;
        let snapshot = snapshot();
        let task = task(&snapshot, AWKWARD_NAME);
        assert_eq!(task.id.to_string(), handle.id().to_string());
        assert_eq!((&*task.location.file, task.location.line), (file!(), line));
        let polls = task.polls;
        assert_eq!((polls.count, polls.time, polls.longest), (4, ms(8), ms(5)));
        assert_eq!((task.runnable, task.set_point), (false, None));
        assert_eq!((task.share, snapshot.workers[0].busy), (0.1, 0.1));
    });
}

#[test]
fn shares_are_set_beside_what_weights_and_limits_give() {
    paused().block_on(async {
        let heavy = Group::builder("heavy").weight(3).build();
        let capped = Group::builder("capped").weight(9).limit(0.2).build();
        named("one").group(&heavy).spawn(hog());
        named("two").group(&heavy).weight(2).spawn(hog());
        Group::builder("light").build().spawn(hog());
        capped.spawn(hog());
        time::sleep(ms(2000)).await;
        let snapshot = snapshot();
        for (name, due) in [("heavy", 0.6), ("light", 0.2), ("capped", 0.2)] {
            let group = group(&snapshot, name);
            assert_share(group.set_point, group.share, due);
            assert!(group.budget.is_some());
            assert_eq!(group.held_time > ms(100), name == "capped");
        }
        for (name, due) in [("one", 0.2), ("two", 0.4)] {
            let task = task(&snapshot, name);
            assert_share(task.set_point, task.share, due);
            assert_eq!(task.group, group(&snapshot, "heavy").id);
            assert!(task.budget.is_some());
        }
    });
}

#[test]
fn since_narrows_shares_to_a_window() {
    paused().block_on(async {
        time::sleep(ms(300)).await;
        let earlier = snapshot();
        named("late").spawn(hog());
        flyball::spawn(hog());
        time::sleep(ms(100)).await;
        let whole = snapshot();
        let recent = whole.clone().since(&earlier);
        assert_eq!(recent.window, whole.uptime - ms(300));
        assert!((task(&whole, "late").share - 0.125).abs() < 0.01);
        assert!((task(&recent, "late").share - 0.5).abs() < 0.01);
        let worker = &recent.workers[0];
        assert_eq!((worker.busy, worker.round_set_point), (1.0, ms(1)));
        assert!(worker.round.unwrap().abs_diff(ms(1)) <= ms(1) / 5);
        assert_eq!(whole.clone().since(&whole).workers[0].busy, 0.0);
    });
}

#[test]
fn finished_tasks_are_summed_by_location() {
    paused().block_on(async {
        for _ in 0..1000 {
            flyball::spawn(async { time::consume(ms(1)) })
                .await
                .unwrap();
        }
        flyball::spawn(async { time::consume(ms(7)) })
            .await
            .unwrap();
        let snapshot = snapshot();
        let sums = snapshot.finished.iter();
        let sums: Vec<_> = sums.map(|sum| (sum.tasks, sum.polls.time)).collect();
        assert_eq!(sums, [(1000, ms(1000)), (1, ms(7))]);
        assert_eq!(snapshot.tasks.len(), 1);
        assert_eq!(group(&snapshot, "default").polls.time, ms(1007));
    });
}

#[test]
fn a_location_sums_its_busiest_names() {
    paused().block_on(async {
        let spawn = |name: &str, length, ends: bool| {
            flyball::task::Builder::new().name(name).spawn(async move {
                time::consume(ms(length));
                if !ends {
                    pending::<()>().await;
                }
            })
        };
        for index in 0..100 {
            spawn(&format!("request {index}"), 1, true).await.unwrap();
        }
        spawn("report", 5, true).await.unwrap();
        spawn("report", 7, true).await.unwrap();
        spawn("report", 2, false);
        time::sleep(ms(100)).await;

        let snapshot = snapshot();
        assert_eq!(snapshot.finished[0].names.len(), 16);
        let sum = &snapshot.by_location()[0];
        assert_eq!(
            (sum.tasks, sum.polls.time, sum.names.len()),
            (103, ms(114), 16)
        );
        let busiest = &sum.names[0];
        assert_eq!(
            (&*busiest.name, busiest.tasks, busiest.polls.time),
            ("report", 3, ms(14))
        );
    });
}

#[test]
fn a_group_keeps_the_deadlines_of_a_task_that_has_ended() {
    paused().block_on(async {
        let periodic = Periodic::new(ms(10)).work(ms(2)).name("loop");
        let job = periodic.spawn(|mut ticks| async move {
            for length in [1, 25, 1] {
                ticks.next().await;
                time::consume(ms(length));
            }
            ticks.next().await;
            snapshot()
        });
        let during = job.unwrap().await.unwrap();
        let task = task(&during, "loop");
        let stats = task.deadlines.unwrap();
        assert_eq!((stats.met, stats.missed, stats.skipped), (2, 1, 2));
        assert!(task.set_point.unwrap() >= 0.2);
        assert_eq!(group(&snapshot(), "default").deadlines, stats);
    });
}

#[test]
fn wake_delay_is_the_wait_for_the_worker() {
    paused().block_on(async {
        let waiting = Group::builder("waiting").build();
        let long_poll = flyball::spawn(async {
            time::sleep(ms(1)).await;
            time::consume(ms(20));
        });
        // The poll keeps the worker from 1 ms to 21 ms, and this wake comes from outside it.
        let (wakers, taken) = mpsc::channel();
        let mut woken = false;
        let sleeper = waiting.spawn(std::future::poll_fn(move |cx| {
            if std::mem::replace(&mut woken, true) {
                return std::task::Poll::Ready(());
            }
            wakers.send(cx.waker().clone()).unwrap();
            std::task::Poll::Pending
        }));
        long_poll.await.unwrap();
        let waker = taken.recv().unwrap();
        std::thread::spawn(|| waker.wake()).join().unwrap();
        time::consume(ms(8));
        sleeper.await.unwrap();
        let delay = group(&snapshot(), "waiting").wake_delay.unwrap();
        assert!(delay.max.abs_diff(ms(8)) <= ms(1), "{delay:?}");
    });
}

#[test]
fn tasks_that_no_worker_has_seen_are_listed_with_their_group() {
    let runtime = paused();
    let batch = Group::builder("batch").build();
    for _ in 0..1000 {
        batch.spawn_on(pending::<()>(), runtime.handle());
    }
    drop(batch);
    let snapshot = runtime.handle().snapshot();
    assert_eq!(snapshot.tasks.len(), 1000);
    assert_eq!(group(&snapshot, "batch").tasks, 1000);
    assert_eq!(group(&snapshot, "batch").set_point, Some(1.0));
}

#[test]
fn groups_of_one_name_stay_apart_however_many() {
    paused().block_on(async {
        let twins: Vec<_> = (0..100).map(|_| Group::builder("twin").build()).collect();
        for (twin, length) in twins.iter().zip(1..) {
            let work = async move { time::consume(ms(length)) };
            twin.spawn(work).await.unwrap();
        }
        let groups = snapshot().groups;
        let times = groups[1..].iter().map(|group| group.polls.time);
        assert!(times.eq((1..=100).map(ms)));
    });
}

#[test]
fn nothing_is_counted_twice_while_tasks_end_and_move() {
    const TASKS: u64 = 20_000;
    let mut builder = Builder::new_multi_thread();
    let runtime = builder.worker_threads(2).build().unwrap();
    let tasks: Vec<_> = (0..TASKS)
        .map(|_| runtime.spawn(flyball::yield_now()))
        .collect();
    let start = std::time::Instant::now();
    loop {
        let snapshot = runtime.handle().snapshot();
        let finished: u64 = snapshot.finished.iter().map(|sum| sum.tasks).sum();
        assert!(finished + snapshot.tasks.len() as u64 <= TASKS);
        if finished == TASKS {
            assert_eq!(snapshot.finished[0].polls.count, 2 * TASKS);
            break;
        }
        assert!(start.elapsed() < PATIENCE);
    }
    assert!(tasks.iter().all(|task| task.is_finished()));
}

#[test]
fn a_runtime_that_has_shut_down_has_no_tasks() {
    let runtime = paused();
    let handle = runtime.handle().clone();
    runtime.spawn(pending::<()>());
    drop(runtime);
    assert_eq!(handle.snapshot().tasks, []);
    assert_eq!(handle.snapshot().uptime, Duration::ZERO);
}

#[cfg(feature = "serde")]
#[test]
fn a_snapshot_survives_json() {
    let snapshot = paused().block_on(async {
        named(AWKWARD_NAME).spawn(hog());
        time::sleep(ms(8)).await;
        snapshot()
    });
    let json = serde_json::to_value(&snapshot).unwrap();
    assert_eq!(serde_json::from_value::<Snapshot>(json).unwrap(), snapshot);
}
