//! Weights, between tasks and between groups.

use std::sync::{Arc, Mutex};
use std::task::{Poll, Waker};

use flyball::control::policies::{FixedQuantum, RoundRobin};
use flyball::{Group, spawn, task, time};

use crate::support::*;

const THIRD: f64 = 1.0 / 3.0;

async fn three_poll_lengths() -> Vec<f64> {
    let usages = usages::<3>();
    for (usage, poll) in usages.iter().zip([us(10), us(200), ms(5)]) {
        spawn(usage.hog(poll));
    }
    shares(&usages, ms(2000)).await
}

#[test]
fn equal_tasks_get_equal_time_whatever_their_polls() {
    assert_near(&run(three_poll_lengths()), &[THIRD; 3], 0.003);
}

#[test]
fn the_papers_round_robin_holds_shares_too() {
    let runtime = paused().psc(RoundRobin::default).build().unwrap();
    assert_near(&runtime.block_on(three_poll_lengths()), &[THIRD; 3], 0.003);
}

#[test]
fn without_feedback_the_longest_poll_wins() {
    let runtime = paused().bcc(|| FixedQuantum::new(us(333))).build().unwrap();
    assert_near(
        &runtime.block_on(three_poll_lengths()),
        &[0.059, 0.070, 0.871],
        0.003,
    );
}

#[test]
fn task_weights_divide_a_group() {
    run(async {
        let usages = usages::<2>();
        task::Builder::new().weight(3).spawn(usages[0].hog(us(20)));
        spawn(usages[1].hog(us(700)));
        assert_near(&shares(&usages, ms(2000)).await, &[0.75, 0.25], 0.003);
    });
}

#[test]
fn a_groups_share_does_not_grow_with_its_tasks() {
    run(async {
        let usages = usages::<3>();
        for (usage, (weight, tasks)) in usages.iter().zip([(6, 1), (3, 10), (1, 100)]) {
            let group = Group::builder("tenant").weight(weight).build();
            let usage = usage.clone();
            group.spawn(async move { (0..tasks).for_each(|_| drop(spawn(usage.hog(us(50))))) });
        }
        assert_near(&shares(&usages, ms(2000)).await, &[0.6, 0.3, 0.1], 0.003);
    });
}

#[test]
fn a_new_weight_takes_effect_while_running() {
    run(async {
        let usages = usages::<2>();
        let groups = ["a", "b"].map(|name| Group::builder(name).build());
        for (group, usage) in groups.iter().zip(&usages) {
            group.spawn(usage.hog(us(20)));
        }
        assert_near(&shares(&usages, ms(1000)).await, &[0.5, 0.5], 0.003);
        groups[0].set_weight(4);
        assert_near(&shares(&usages, ms(1000)).await, &[0.8, 0.2], 0.003);
    });
}

#[test]
fn the_smallest_weight_progresses_beside_the_largest() {
    run(async {
        let usages = usages::<2>();
        Group::builder("large")
            .weight(u32::MAX)
            .build()
            .spawn(usages[0].hog(us(100)));
        let small = Group::builder("small").build().spawn(async {
            for _ in 0..5 {
                time::consume(us(100));
                flyball::yield_now().await;
            }
        });
        time::timeout(ms(5000), small).await.unwrap().unwrap();
    });
}

#[test]
fn a_chain_of_spawns_counts_as_one_task() {
    fn link(usage: Usage) {
        spawn(async move {
            usage.consume(ms(3));
            link(usage);
        });
    }
    run(async {
        let usages = usages::<2>();
        link(usages[0].clone());
        spawn(usages[1].hog(us(10)));
        assert_near(&shares(&usages, ms(2000)).await, &[0.5, 0.5], 0.005);
    });
}

#[test]
fn two_tasks_that_wake_each_other_leave_a_third_its_share() {
    run(async {
        let usages = usages::<2>();
        let other: Arc<Mutex<Option<Waker>>> = Arc::default();
        for _ in 0..2 {
            let (usage, other) = (usages[0].clone(), Arc::clone(&other));
            spawn(std::future::poll_fn(move |cx| {
                usage.consume(us(30));
                other
                    .lock()
                    .unwrap()
                    .replace(cx.waker().clone())
                    .into_iter()
                    .for_each(Waker::wake);
                Poll::<()>::Pending
            }));
        }
        spawn(usages[1].hog(us(10)));
        let shares = shares(&usages, ms(2000)).await;
        assert!(shares[1] >= THIRD - 0.01, "{shares:?}");
    });
}

#[test]
fn debt_outlives_a_short_sleep() {
    run(async {
        let usages = usages::<2>();
        let usage = usages[0].clone();
        spawn(async move {
            loop {
                usage.consume(ms(5));
                time::sleep(us(1)).await;
            }
        });
        spawn(usages[1].hog(us(10)));
        assert_near(&shares(&usages, ms(2000)).await, &[0.5, 0.5], 0.005);
    });
}

#[test]
fn sleep_banks_no_credit() {
    run(async {
        let usages = usages::<2>();
        let late = usages[0].hog(us(10));
        spawn(async {
            time::sleep(ms(1000)).await;
            late.await;
        });
        spawn(usages[1].hog(us(10)));
        time::sleep(ms(1000)).await;
        assert_near(&shares(&usages, ms(100)).await, &[0.5, 0.5], 0.015);
    });
}

#[test]
fn a_light_task_waits_for_one_poll_however_many_hogs_there_are() {
    for hogs in [8, 64] {
        let worst = run(async {
            (0..hogs).for_each(|_| drop(spawn(Usage::default().hog(us(500)))));
            let light = spawn(async {
                let mut worst = us(0);
                for _ in 0..500 {
                    let due = time::Instant::now() + us(700);
                    time::sleep_until(due).await;
                    worst = worst.max(due.elapsed());
                    time::consume(us(15));
                }
                worst
            });
            light.await.unwrap()
        });
        assert!(worst <= us(500), "{worst:?} beside {hogs}");
    }
}

#[test]
fn a_slow_request_among_equal_connections_keeps_its_place_in_line() {
    const CONNECTIONS: u32 = 64;
    let (usual, slow) = (us(10), us(100));
    let longest_wait = run(async {
        let connection = |index: u32| async move {
            let mut longest_wait = us(0);
            for request in 1..400 {
                // The next request comes as the reply leaves, as in a closed loop.
                let due = time::Instant::now();
                time::sleep(us(1)).await;
                if request > 50 {
                    longest_wait = longest_wait.max(due.elapsed());
                }
                time::consume(if request % CONNECTIONS == index {
                    slow
                } else {
                    usual
                });
            }
            longest_wait
        };
        let tasks: flyball::JoinSet<_> = (0..CONNECTIONS).map(connection).collect();
        tasks.join_all().await.into_iter().max().unwrap()
    });
    // All the others once, of which two can be slow.
    assert_eq!(longest_wait, usual * (CONNECTIONS - 3) + slow * 2);
}

/// The lighter group waits long enough to be overdue, and the cap forgives the poll that it gets.
#[test]
fn weights_hold_for_polls_as_long_as_the_cap_on_debt() {
    for (weight, share, tolerance) in [(1, 0.5, 0.01), (9, 0.1, 1.0 / 32.0)] {
        run(async {
            let usages = usages::<2>();
            let [long, short] = [1, weight].map(|it| Group::builder("group").weight(it).build());
            long.spawn(usages[0].hog(ms(250)));
            short.spawn(usages[1].hog(ms(5)));
            let expected = [share, 1.0 - share];
            assert_near(&shares(&usages, ms(50_000)).await, &expected, tolerance);
        });
    }
}
