//! What a task that overruns or blocks does to the others, and what doing nothing costs.

use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use flyball::{JoinHandle, Periodic, checkpoint};
use flyball_tests::{Flavor, spin};

use crate::executor::{LEAD_IN, Side, WINDOW};
use crate::report::{Report, Row};

/// Spawns a periodic task whose jobs take `factor` times the work that it declares. Its output
/// is the deadlines that it missed or skipped in one window.
fn periodic(period_millis: u64, work_millis: u64, factor: u32) -> JoinHandle<u64> {
    /// The work between checkpoints.
    const SLICE: Duration = Duration::from_micros(50);
    let work = Duration::from_millis(work_millis);
    let task = Periodic::new(Duration::from_millis(period_millis)).work(work);
    let admitted = task.spawn(|mut ticks| async move {
        let start = Instant::now();
        ticks.next().await;
        while start.elapsed() < WINDOW {
            for _ in 0..(work * factor).as_nanos() / SLICE.as_nanos() {
                spin(SLICE);
                checkpoint().await;
            }
            ticks.next().await;
        }
        let stats = ticks.stats();
        stats.missed + stats.skipped
    });
    admitted.expect("the declared work fits")
}

pub fn overrun(report: &mut Report) {
    /// A machine's own stalls cause misses too, so one clean try passes, as in Hartstone.
    const TRIES: usize = 3;
    report.section("One worker: four periodic tasks declare 70%, and one takes 5 times its 20%");
    let one_try = || {
        Flavor::CurrentThread.runtime().block_on(async {
            let others = [periodic(10, 2, 1), periodic(20, 4, 1), periodic(40, 4, 1)];
            let offender = periodic(10, 2, 5);
            let others = futures::future::try_join_all(others).await.unwrap();
            (others.iter().sum::<u64>(), offender.await.unwrap())
        })
    };
    let mut tries = vec![one_try()];
    while tries.len() < TRIES && tries.iter().all(|&(others, _)| others > 0) {
        tries.push(one_try());
    }
    let (others, offender): (Vec<_>, Vec<_>) = tries.into_iter().unzip();
    report.row(Row {
        figure: "the others' misses, by try",
        flyball: format!("{others:?}"),
        tokio: None,
        target: &format!("0 in one of {TRIES} tries"),
        met: others.contains(&0),
    });
    report.row(Row {
        figure: "its own misses, by try",
        flyball: format!("{offender:?}"),
        tokio: None,
        target: "some, or no overrun",
        met: !offender.contains(&0),
    });
}

/// The longest gap between the beats of a 5 ms heartbeat, while a task blocks for a window.
fn longest_pause(side: Side, flavor: Flavor) -> Duration {
    const BEAT: Duration = Duration::from_millis(5);
    let (executor, (beat, beats)) = (side.executor(flavor), mpsc::channel());
    executor.spawn(None, async move {
        while beat.send(Instant::now()).is_ok() {
            side.sleep(BEAT).await;
        }
    });
    executor.spawn(None, async move {
        side.sleep(LEAD_IN).await;
        thread::sleep(WINDOW);
    });
    thread::sleep(WINDOW + 2 * LEAD_IN);
    let beats = Vec::from_iter(beats.try_iter().chain([Instant::now()]));
    let gaps = beats.windows(2).map(|pair| pair[1] - pair[0]);
    gaps.max().unwrap_or(Duration::MAX)
}

pub fn heartbeat(report: &mut Report) {
    const LONGEST: Duration = Duration::from_millis(30);
    report.section("A 5 ms heartbeat while one task blocks its thread for 2 s");
    for (figure, workers) in [
        ("longest pause, one worker", 1),
        ("longest pause, two workers", 2),
    ] {
        let [ours, theirs] =
            [Side::Flyball, Side::Tokio].map(|side| longest_pause(side, Flavor::Workers(workers)));
        report.row(Row {
            figure,
            flyball: format!("{ours:.1?}"),
            tokio: Some(format!("{theirs:.1?}")),
            target: &format!("at most {LONGEST:?}"),
            met: ours <= LONGEST,
        });
    }
}

pub fn idle(report: &mut Report) {
    const MOST_PERCENT: f64 = 0.1;
    report.section("An idle runtime that has worked, with a far timer pending");
    for (figure, flavor) in [
        ("% of a core, current thread", Flavor::CurrentThread),
        ("% of a core, two workers", Flavor::Workers(2)),
    ] {
        let [ours, theirs] = [Side::Flyball, Side::Tokio].map(|side| {
            let executor = side.executor(flavor);
            for _ in 0..8 {
                executor.spawn(None, async move {
                    spin(Duration::from_millis(1));
                    side.sleep(Duration::from_secs(3600)).await;
                });
            }
            100.0 * executor.rates(Vec::new).cores
        });
        report.row(Row {
            figure,
            flyball: format!("{ours:.4}"),
            tokio: Some(format!("{theirs:.4}")),
            target: &format!("under {MOST_PERCENT}"),
            met: ours < MOST_PERCENT,
        });
    }
}
