//! The length of rounds, in steady load and after a shock.

use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use flyball_tests::{Counter, Flavor, spin};

use crate::executor::{Executor, LEAD_IN, Meter, Side};
use crate::report::{Report, Row};

const SHORT_POLL: Duration = Duration::from_micros(10);

fn executor(round: Duration, on_round: impl Fn() + Send + Sync + 'static) -> Executor {
    let mut builder = Flavor::CurrentThread.builder();
    builder.round(round).on_round(move |_, _| on_round());
    Executor::Flyball(builder.build().expect("the runtime should build"))
}

pub fn mean_length(report: &mut Report) {
    const TOLERANCE: f64 = 0.05;
    report.section("One worker: eight tasks with polls of 10 µs");
    for set_point in [Duration::from_millis(1), Duration::from_millis(5)] {
        let rounds = Counter::default();
        let counted = rounds.clone();
        let executor = executor(set_point, move || counted.bump());
        for _ in 0..8 {
            executor.spawn(None, Side::Flyball.work(SHORT_POLL, Meter::default()));
        }
        // By the wall clock, not by the runtime's own account.
        let mean = executor.rates(|| vec![rounds.get() as f64]).per_second[0].recip();
        report.row(Row {
            figure: "mean round",
            flyball: format!("{:.3} ms", mean * 1e3),
            tokio: None,
            target: &format!("{set_point:?} ± {}%", TOLERANCE * 100.0),
            met: (mean / set_point.as_secs_f64() - 1.0).abs() <= TOLERANCE,
        });
    }
}

pub fn recovery(report: &mut Report) {
    const ROUND: Duration = Duration::from_millis(1);
    const LONG_POLL: Duration = Duration::from_secs(2);
    const OTHERS: usize = 3;
    /// How far a normal turn may be from an equal part of the round.
    const TOLERANCE: f64 = 0.2;
    /// How many normal rounds in a row count as a recovery.
    const STEADY: usize = 20;
    const MOST_ROUNDS: usize = 50;

    report.section("One worker: one of four busy tasks takes a poll of 2 s");
    let meters: [Meter; OTHERS] = Default::default();
    let (shocks, history) = (Counter::default(), Arc::new(Mutex::new(Vec::new())));
    let executor = executor(ROUND, {
        let (meters, shocks, history) = (meters.clone(), shocks.clone(), Arc::clone(&history));
        move || {
            if shocks.get() > 0 {
                history
                    .lock()
                    .unwrap()
                    .push(meters.each_ref().map(Meter::seconds));
            }
        }
    });
    for meter in meters {
        executor.spawn(None, Side::Flyball.work(SHORT_POLL, meter));
    }
    executor.spawn(None, async move {
        let work = || Side::Flyball.work(SHORT_POLL, Meter::default());
        let _ = flyball::time::timeout(LEAD_IN, work()).await;
        spin(LONG_POLL);
        shocks.bump();
        work().await;
    });
    executor.observe(|| thread::sleep(LONG_POLL + 6 * LEAD_IN));

    // The round is split three ways while the offender pays its debt, and four ways after.
    let part = |tasks: usize| ROUND.as_secs_f64() / tasks as f64;
    let normal_turn = (1.0 - TOLERANCE) * part(OTHERS + 1)..=(1.0 + TOLERANCE) * part(OTHERS);
    let normal = Vec::from_iter(history.lock().unwrap().windows(2).map(|pair| {
        (0..OTHERS).all(|task| normal_turn.contains(&(pair[1][task] - pair[0][task])))
    }));
    let rounds = normal.windows(STEADY).position(|run| !run.contains(&false));
    report.row(Row {
        figure: "rounds until turns are normal",
        flyball: rounds.map_or("never".to_owned(), |rounds| rounds.to_string()),
        tokio: None,
        target: &format!("at most {MOST_ROUNDS}"),
        met: rounds.is_some_and(|rounds| rounds <= MOST_ROUNDS),
    });
}
