//! Each test here fails without one of the scheduler's allowances.

use std::time::Duration;

use flyball::time::{self, Instant};
use flyball::{Group, JoinSet, spawn, task, yield_now};
use futures::channel::oneshot;

use crate::support::*;

fn hogs(count: usize, poll: Duration) {
    (0..count).for_each(|_| _ = spawn(Usage::default().hog(poll)));
}

#[test]
fn debt_is_capped() {
    let waited = run(async {
        hogs(1, us(100));
        // Its weight is what makes the cap come before the sweep of overdue debtors.
        let debtor = task::Builder::new().weight(10).spawn(async {
            time::consume(ms(60_000));
            yield_now().await;
            let start = Instant::now();
            for _ in 0..100 {
                time::consume(ms(1));
                yield_now().await;
            }
            start.elapsed()
        });
        debtor.await.unwrap()
    });
    assert!(waited < ms(150), "{waited:?}");
}

/// Its share, a thousandth, is less than it uses.
#[test]
fn a_light_task_runs_whatever_it_owes() {
    let worst = run(async {
        hogs(1000, us(10));
        let light = spawn(async {
            let mut worst = Duration::ZERO;
            for _ in 0..200 {
                time::consume(us(40));
                let start = Instant::now();
                time::sleep(ms(1)).await;
                worst = worst.max(start.elapsed() - ms(1));
            }
            worst
        });
        light.await.unwrap()
    });
    assert!(worst <= us(10), "{worst:?}");
}

/// It uses four times its share. Its last poll is too long to be light, and needs the overdraft.
#[test]
fn a_light_task_runs_up_no_debt() {
    let waited = run(async {
        hogs(100, us(10));
        let light = spawn(async {
            for _ in 0..50 {
                time::consume(us(40));
                time::sleep(ms(1)).await;
            }
            time::consume(us(110));
            let start = Instant::now();
            time::sleep(ms(1)).await;
            start.elapsed() - ms(1)
        });
        light.await.unwrap()
    });
    assert!(waited <= us(10), "{waited:?}");
}

/// It is too busy to be light, and each poll is a little over its budget.
#[test]
fn a_task_that_wakes_may_overdraw() {
    let waited = run(async {
        hogs(9, us(10));
        time::sleep(ms(50)).await;
        let request = spawn(async {
            time::consume(us(500));
            let start = Instant::now();
            time::sleep(us(10)).await;
            start.elapsed()
        });
        request.await.unwrap()
    });
    assert!(waited <= us(20), "{waited:?}");
}

#[test]
fn every_overdue_debtor_gets_a_poll() {
    let waits = run(async {
        task::Builder::new()
            .weight(u32::MAX)
            .spawn(Usage::default().hog(us(100)));
        let debtor = |_| async {
            time::consume(us(200));
            let start = Instant::now();
            yield_now().await;
            start.elapsed()
        };
        let debtors = JoinSet::from_iter((0..20).map(debtor));
        time::timeout(ms(5000), debtors.join_all()).await.unwrap()
    });
    assert!(waits.iter().all(|&wait| wait < ms(1100)), "{waits:?}");
}

#[test]
fn a_throttled_task_may_wake_to_pass_on_a_lock() {
    let waited = run(async {
        let group = Group::builder("throttled").limit(0.01).build();
        let ((hand_over, handed), (pass_on, passed)) = (oneshot::channel(), oneshot::channel());
        group.spawn(async { pass_on.send(handed.await) });
        group.spawn(async { time::consume(ms(40)) });
        time::sleep(ms(50)).await;
        let start = Instant::now();
        hand_over.send(()).unwrap();
        passed.await.unwrap().unwrap();
        start.elapsed()
    });
    assert_eq!(waited, Duration::ZERO);
}

#[test]
fn what_a_throttled_task_borrows_is_bounded() {
    run(async {
        let (usages, group) = (usages::<1>(), Group::builder("chatty").limit(0.01).build());
        let usage = usages[0].clone();
        group.spawn(async move {
            loop {
                usage.consume(us(50));
                time::sleep(us(100)).await;
            }
        });
        assert_near(&shares(&usages, ms(10_000)).await, &[0.01], 0.003);
    });
}

#[test]
fn short_lived_tasks_get_no_more_than_lasting_ones() {
    run(async {
        let usages = usages::<2>();
        let usage = usages[0].clone();
        spawn(async move {
            loop {
                let usage = usage.clone();
                spawn(async move { usage.consume(ms(5)) }).await.unwrap();
            }
        });
        spawn(usages[1].hog(us(50)));
        assert_near(&shares(&usages, ms(2000)).await, &[0.5, 0.5], 0.02);
    });
}

#[test]
fn a_flood_of_new_tasks_does_not_delay_a_light_one() {
    let lateness = run(async {
        let light = spawn(async {
            let start = Instant::now();
            time::sleep(ms(5)).await;
            start.elapsed() - ms(5)
        });
        (0..10_000).for_each(|_| _ = spawn(async { time::consume(us(50)) }));
        light.await.unwrap()
    });
    assert!(lateness <= us(50), "{lateness:?}");
}

#[test]
fn a_flood_starts_in_order() {
    let runtime = paused().build().unwrap();
    let (started, order) = std::sync::mpsc::channel();
    let flood = || {
        let task = |index| {
            let started = started.clone();
            runtime.spawn(async move { (time::consume(us(200)), started.send(index)) })
        };
        futures::future::join_all((0..50).map(task))
    };
    runtime.block_on(flood());
    assert!(order.try_iter().eq(0..50));
    runtime.block_on(async { flood().await });
    assert!(order.try_iter().eq(0..50));
}

#[test]
fn a_parent_that_joins_its_flood_is_not_polled_for_each_child() {
    let polls = run(async {
        let parent = spawn(async {
            for child in Vec::from_iter((0..100).map(|_| spawn(async {}))) {
                child.await.unwrap();
            }
            let tasks = flyball::Handle::current().snapshot().tasks;
            tasks
                .iter()
                .find(|it| it.name.is_none())
                .unwrap()
                .polls
                .count
        });
        parent.await.unwrap()
    });
    assert_eq!(polls, 1);
}

#[test]
fn the_polls_of_overdue_debtors_take_little_of_the_time() {
    run(async {
        let usages = usages::<1>();
        task::Builder::new()
            .weight(u32::MAX)
            .spawn(Usage::default().hog(ms(2)));
        (0..10).for_each(|_| _ = spawn(usages[0].hog(ms(10))));
        time::sleep(ms(1000)).await;
        assert_near(&shares(&usages, ms(16_000)).await, &[1.0 / 32.0], 0.007);
    });
}

#[test]
fn a_round_stretches_for_many_tasks_or_groups() {
    let longest_target = |start: fn()| {
        let (sender, targets) = std::sync::mpsc::channel();
        let mut builder = paused();
        builder
            .round(us(10))
            .on_round(move |_, round| _ = sender.send(round.target as u64));
        builder.build().unwrap().block_on(async {
            start();
            time::sleep(ms(2)).await;
        });
        Duration::from_nanos(targets.try_iter().max().unwrap())
    };
    // The test's own task and group count too.
    let tasks = longest_target(|| hogs(50, us(1)));
    assert!((us(50)..=us(51)).contains(&tasks), "{tasks:?}");
    let groups = longest_target(|| {
        for _ in 0..5 {
            let group = Group::builder("busy").build();
            group.spawn(Usage::default().hog(us(1)));
        }
    });
    assert!((us(50)..=us(60)).contains(&groups), "{groups:?}");
}

/// The wakes overdraw, so rounds are cut off with budgets unspent, while the long poll is in debt.
#[test]
fn rounds_that_are_cut_off_repay_a_debtor_no_faster() {
    run(async {
        let usages = usages::<3>();
        spawn(usages[0].hog(ms(5)));
        spawn(usages[1].hog(us(50)));
        for usage in vec![usages[2].clone(); 8] {
            spawn(async move {
                loop {
                    usage.consume(us(30));
                    time::sleep(us(200)).await;
                }
            });
        }
        time::sleep(ms(1500)).await;
        assert_near(&shares(&usages, ms(1500)).await, &[0.1, 0.1, 0.8], 0.003);
    });
}

/// The group gets a poll only now and then, so its round of short polls would last for minutes.
#[test]
fn a_task_does_not_wait_for_the_end_of_its_starved_groups_round() {
    run(async {
        let large = Group::builder("large").weight(u32::MAX).build();
        large.spawn(Usage::default().hog(ms(5)));
        let starved = Group::builder("starved").build();
        let debtor = starved.spawn(async {
            time::consume(ms(5));
            yield_now().await;
        });
        starved.spawn(Usage::default().hog(us(1)));
        time::timeout(ms(5000), debtor).await.unwrap().unwrap();
    });
}
