//! The cascade beside deficit round robin. These are the figures of docs/control.md.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use flyball::control::policies::Cascade;
use flyball::control::{Bcc, Gains, Round, Standing};
use flyball::time::{self, Instant};
use flyball::{Builder, Handle, JoinSet, spawn, yield_now};

use crate::support::*;

/// Each round adds a quantum to a task's credit, all of which it may spend. Debt is carried.
struct Deficit {
    overdraft: Option<f64>,
}

impl Bcc for Deficit {
    fn regulate(&mut self, round: &Round) -> f64 {
        round.target
    }

    fn budget(&self, standing: &Standing) -> f64 {
        standing.credit
    }

    fn resting_credit(&self, share: f64) -> f64 {
        share
    }

    fn overdraft(&self) -> Option<f64> {
        self.overdraft
    }
}

/// For the cascade, for deficit round robin, and for that with the cascade's usual overdraft.
fn compare(measure: impl Fn(&mut Builder) -> f64) -> [f64; 3] {
    let deficit = |overdraft| measure(paused().bcc(move || Deficit { overdraft }));
    let usual = Gains::default().k_pi * 1e6;
    [
        measure(paused().bcc(Cascade::default)),
        deficit(None),
        deficit(Some(usual)),
    ]
}

/// Has the length of each round recorded, in microseconds.
fn record_rounds(builder: &mut Builder) -> Arc<Mutex<Vec<f64>>> {
    let rounds: Arc<Mutex<Vec<f64>>> = Arc::default();
    let recorded = Arc::clone(&rounds);
    builder.on_round(move |_, round| recorded.lock().unwrap().push(round.measured / 1e3));
    rounds
}

fn micros(time: Duration) -> f64 {
    time.as_secs_f64() * 1e6
}

#[test]
fn the_largest_error_of_a_share() {
    let points = compare(|builder| {
        builder.build().unwrap().block_on(async {
            let usages = usages::<3>();
            for (usage, poll) in usages.iter().zip([us(10), us(200), ms(5)]) {
                spawn(usage.hog(poll));
            }
            let shares = shares(&usages, ms(1000)).await.into_iter();
            shares.fold(0.0, |worst: f64, it| {
                worst.max((it - 1.0 / 3.0).abs() * 100.0)
            })
        })
    });
    assert_near(&points, &[0.17; 3], 0.01);
}

#[test]
fn the_longest_pause_of_a_busy_task_that_overruns_now_and_then() {
    let pause = compare(|builder| {
        builder.build().unwrap().block_on(async {
            (0..7).for_each(|_| _ = spawn(Usage::default().hog(us(20))));
            let uneven = spawn(async {
                let mut longest = us(0);
                for poll in 1..1500 {
                    time::consume(if poll % 200 == 0 { us(400) } else { us(20) });
                    let start = Instant::now();
                    yield_now().await;
                    longest = longest.max(start.elapsed());
                }
                micros(longest)
            });
            uneven.await.unwrap()
        })
    });
    assert_near(&pause, &[1660.0, 2800.0, 2800.0], 1.0);
}

#[test]
fn the_longest_wait_of_a_connection_among_many() {
    let wait = compare(|builder| {
        let connection = |index: u32| async move {
            let mut longest = us(0);
            for request in 1..200 {
                let due = Instant::now();
                time::sleep(us(1)).await;
                if request > 50 {
                    longest = longest.max(due.elapsed());
                }
                time::consume(us(if request % 64 == index { 250 } else { 10 }));
            }
            longest
        };
        let all = async { JoinSet::from_iter((0..64).map(connection)).join_all().await };
        micros(
            builder
                .build()
                .unwrap()
                .block_on(all)
                .into_iter()
                .max()
                .unwrap(),
        )
    });
    assert_near(&wait, &[1110.0, 17_410.0, 1110.0], 1.0);
}

#[test]
fn the_mean_round_beside_tasks_that_leave_their_budgets_unspent() {
    let round = compare(|builder| {
        let rounds = record_rounds(builder);
        builder.build().unwrap().block_on(async {
            (0..2).for_each(|_| _ = spawn(Usage::default().hog(us(20))));
            for _ in 0..6 {
                spawn(async {
                    loop {
                        time::consume(us(2));
                        time::sleep(us(100)).await;
                    }
                });
            }
            time::sleep(ms(100)).await;
            rounds.lock().unwrap().clear();
            time::sleep(ms(200)).await;
        });
        let rounds = rounds.lock().unwrap();
        rounds.iter().sum::<f64>() / rounds.len() as f64
    });
    assert_near(&round, &[1000.0, 1120.0, 1120.0], 1.0);
}

#[test]
fn the_rounds_that_it_takes_to_follow_a_new_set_point() {
    let settling = compare(|builder| {
        let rounds = record_rounds(builder);
        builder.build().unwrap().block_on(async {
            (0..3).for_each(|_| _ = spawn(Usage::default().hog(us(5))));
            time::sleep(ms(100)).await;
            rounds.lock().unwrap().clear();
            Handle::current().set_round(ms(2)).unwrap();
            time::sleep(ms(100)).await;
        });
        let rounds = rounds.lock().unwrap();
        rounds
            .iter()
            .rposition(|it| (it - 2000.0).abs() > 20.0)
            .unwrap() as f64
    });
    assert_eq!(settling, [23.0, 0.0, 0.0]);
}
