//! The outer loop, and checkpoints.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use flyball::control::Gains;
use flyball::control::analysis::LinearModel;
use flyball::{Handle, Runtime, checkpoint, spawn, time};

use crate::support::*;

/// A runtime, and the lengths of its rounds in microseconds.
fn recording() -> (Runtime, Arc<Mutex<Vec<f64>>>) {
    let rounds: Arc<Mutex<Vec<f64>>> = Arc::default();
    let recorded = Arc::clone(&rounds);
    let runtime = paused()
        .on_round(move |_, round| recorded.lock().unwrap().push(round.measured / 1e3))
        .build();
    (runtime.unwrap(), rounds)
}

#[test]
fn the_mean_round_is_its_set_point() {
    for (tasks, poll) in [(1, us(10)), (3, us(30)), (111, us(10)), (20, us(40))] {
        let (runtime, rounds) = recording();
        runtime.block_on(async {
            (0..tasks).for_each(|_| drop(spawn(Usage::default().hog(poll))));
            time::sleep(ms(200)).await;
            rounds.lock().unwrap().clear();
            time::sleep(ms(1000)).await;
        });
        let rounds = rounds.lock().unwrap();
        assert_near(
            &[rounds.iter().sum::<f64>() / rounds.len() as f64],
            &[1000.0],
            10.0,
        );
    }
}

#[test]
fn a_change_of_set_point_follows_the_linear_model() {
    let (runtime, rounds) = recording();
    runtime.block_on(async {
        (0..3).for_each(|_| drop(spawn(Usage::default().hog(us(1)))));
        time::sleep(ms(100)).await;
        rounds.lock().unwrap().clear();
        Handle::current().set_round(ms(2)).unwrap();
        time::sleep(ms(100)).await;
    });
    let mut model = LinearModel::at_rest(Gains::default(), &[1.0], 1000.0);
    let expected: Vec<f64> = (0..30)
        .map(|_| model.round(2000.0, &[1.0], &[0.0])[0])
        .collect();
    assert_near(&rounds.lock().unwrap()[1..31], &expected, 5.0);
}

#[test]
fn rounds_recover_from_one_huge_poll() {
    let (runtime, rounds) = recording();
    runtime.block_on(async {
        let usages = usages::<3>();
        spawn(usages[0].hog(us(10)));
        spawn(usages[1].hog(us(10)));
        let offender = usages[2].hog(us(10));
        spawn(async {
            time::sleep(ms(100)).await;
            time::consume(ms(2000));
            offender.await;
        });
        time::sleep(ms(101)).await;
        time::sleep(ms(600)).await;
        assert_near(&shares(&usages, ms(500)).await, &[1.0 / 3.0; 3], 0.005);
    });
    let rounds = rounds.lock().unwrap();
    let huge = rounds.iter().position(|&round| round > 1e6).unwrap();
    assert!(rounds[huge + 1..].iter().all(|&round| round < 2000.0));
    assert_near(&rounds[huge + 25..huge + 125], &[1000.0; 100], 50.0);
}

#[test]
fn a_checkpoint_yields_only_when_the_budget_is_spent() {
    let polls = run(async {
        let mut polls = 0;
        let mut work = Box::pin(async {
            for _ in 0..10_000 {
                time::consume(us(10));
                checkpoint().await;
            }
        });
        let counted = std::future::poll_fn(move |cx| {
            polls += 1;
            work.as_mut().poll(cx).map(|()| polls)
        });
        spawn(counted).await.unwrap()
    });
    assert!((98..=102).contains(&polls), "{polls} polls for 100 rounds");
}

#[test]
fn a_checkpoint_gives_way_to_a_timer() {
    run(async {
        for _ in 0..8 {
            spawn(async {
                loop {
                    time::consume(us(20));
                    checkpoint().await;
                }
            });
        }
        time::sleep(ms(20)).await;
        for _ in 0..100 {
            let due = time::Instant::now() + us(333);
            time::sleep_until(due).await;
            assert!(
                due.elapsed() < Duration::from_micros(20),
                "{:?}",
                due.elapsed()
            );
        }
    });
}
