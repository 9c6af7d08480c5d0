//! What work that is held back does to the rest.

use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use flyball::Group;
use flyball_tests::{Flavor, spin};

use crate::executor::{Meter, Side};
use crate::report::{Report, Row};

pub fn lock(report: &mut Report) {
    const HELD: Duration = Duration::from_micros(25);
    const LONGEST_WAIT: Duration = Duration::from_millis(30);
    report.section(
        "A task limited to 0.05 cores holds a mutex for 25 µs at a time, in one long poll",
    );
    let (executor, is_over) = (
        Side::Flyball.executor(Flavor::Workers(2)),
        Arc::new(Mutex::new(false)),
    );
    let (awaited, group) = (
        Arc::clone(&is_over),
        Group::builder("slow").limit(0.05).build(),
    );
    executor.spawn(Some(&group), async move {
        while !awaited.lock().is_ok_and(|is_over| (spin(HELD), *is_over).1) {
            spin(HELD);
        }
    });
    let wait = |_| {
        thread::sleep(Duration::from_millis(5));
        let start = Instant::now();
        drop(is_over.lock());
        start.elapsed()
    };
    let mut waits = Vec::from_iter((0..300).map(wait));
    *is_over.lock().unwrap() = true;
    waits.sort();
    report.row(Row {
        figure: "another thread's p99 wait for it",
        flyball: format!("{:.1?}, at worst {:.1?}", waits[296], waits[299]),
        tokio: None,
        target: &format!("under {LONGEST_WAIT:?}"),
        met: waits[296] < LONGEST_WAIT,
    });
}

pub fn surplus_workers(report: &mut Report) {
    const POINTS: f64 = 3.0;
    let cores = thread::available_parallelism().map_or(1, usize::from);
    report.section(
        "Four workers for each core: groups weighted 3:1, with 1 and 16 tasks for each core",
    );
    let executor = Side::Flyball.executor(Flavor::Workers(4 * cores));
    let meters = [(3, cores), (1, 16 * cores)].map(|(weight, tasks)| {
        let (group, meter) = (
            Group::builder("party").weight(weight).build(),
            Meter::default(),
        );
        for _ in 0..tasks {
            let work = Side::Flyball.work(Duration::from_micros(200), meter.clone());
            executor.spawn(Some(&group), work);
        }
        meter
    });
    let rates = executor.rates(|| meters.iter().map(Meter::seconds).collect());
    let share = 100.0 * rates.per_second[0] / rates.per_second.iter().sum::<f64>();
    report.row(Row {
        figure: "the first group's share",
        flyball: format!("{share:.1}"),
        tokio: None,
        target: &format!("75 ± {POINTS}"),
        met: (share - 75.0).abs() <= POINTS,
    });
}
