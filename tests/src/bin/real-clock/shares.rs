//! Shares and limits.

use std::time::Duration;

use flyball::Group;
use flyball::control::policies::FixedQuantum;
use flyball_tests::Flavor;

use crate::executor::{Executor, Meter, Rates, Side};
use crate::report::{Report, Row};

/// The least that counts as no idle time, in percent of the workers.
const BUSY: f64 = 95.0;
/// How far from its limit a group may be, in cores.
const LIMIT_TOLERANCE: f64 = 0.02;

/// Tasks that always want the CPU, measured together.
struct Party {
    group: Option<Group>,
    tasks: usize,
    poll: Duration,
}

fn plain(poll_micros: u64) -> Party {
    Party {
        group: None,
        tasks: 1,
        poll: Duration::from_micros(poll_micros),
    }
}

fn group(weight: u32, tasks: usize, poll_micros: u64) -> Party {
    Party {
        group: Some(Group::builder("party").weight(weight).build()),
        tasks,
        ..plain(poll_micros)
    }
}

/// The cores that each party gets.
fn contend(executor: Executor, parties: &[Party]) -> Rates {
    let meters = Vec::from_iter(parties.iter().map(|_| Meter::default()));
    for (party, meter) in parties.iter().zip(&meters) {
        for _ in 0..party.tasks {
            let work = executor.side().work(party.poll, meter.clone());
            executor.spawn(party.group.as_ref(), work);
        }
    }
    executor.rates(|| meters.iter().map(Meter::seconds).collect())
}

/// Each part as a percentage of their sum.
fn percentages(parts: &[f64]) -> Vec<f64> {
    let sum: f64 = parts.iter().sum();
    parts.iter().map(|part| 100.0 * part / sum).collect()
}

fn shown(parts: &[f64]) -> String {
    Vec::from_iter(percentages(parts).iter().map(|share| format!("{share:.1}"))).join(" ")
}

fn within(points: f64, parts: &[f64], due: &[f64]) -> bool {
    let mut pairs = percentages(parts).into_iter().zip(percentages(due));
    pairs.all(|(share, due)| (share - due).abs() <= points)
}

/// Reports whether the parties get shares in the ratio `due`, to within `points`.
fn compare(report: &mut Report, flavor: Flavor, points: f64, parties: &[Party], due: &[f64]) {
    let [ours, theirs] =
        [Side::Flyball, Side::Tokio].map(|side| contend(side.executor(flavor), parties));
    report.row(Row {
        figure: "shares, %",
        flyball: shown(&ours.per_second),
        tokio: Some(shown(&theirs.per_second)),
        target: &format!("{} ± {points}", shown(due)),
        met: within(points, &ours.per_second, due),
    });
    // Time counts only if the tasks had it and the operating system agrees.
    let busy = |rates: &Rates| {
        let in_tasks: f64 = rates.per_second.iter().sum();
        100.0 * in_tasks.min(rates.cores) / flavor.workers() as f64
    };
    report.row(Row {
        figure: "busy in tasks, %",
        flyball: format!("{:.1}", busy(&ours)),
        tokio: Some(format!("{:.1}", busy(&theirs))),
        target: &format!("over {BUSY}"),
        met: busy(&ours) > BUSY,
    });
}

pub fn on_one_worker(report: &mut Report) {
    const POINTS: f64 = 1.0;
    let flavor = Flavor::CurrentThread;

    report.section("One worker: three plain tasks with polls of 10 µs, 200 µs and 5 ms");
    let (parties, equal) = ([plain(10), plain(200), plain(5000)], [1.0; 3]);
    compare(report, flavor, POINTS, &parties, &equal);
    let quantum = Duration::from_millis(1) / 3;
    let without_feedback = flavor
        .builder()
        .bcc(move || FixedQuantum::new(quantum))
        .build();
    let executor = Executor::Flyball(without_feedback.expect("the runtime should build"));
    let cores = contend(executor, &parties).per_second;
    report.row(Row {
        figure: "shares with a fixed quantum, %",
        flyball: shown(&cores),
        tokio: None,
        target: "must be unequal",
        met: !within(POINTS, &cores, &equal),
    });

    report.section("One worker: groups weighted 6:3:1 that hold 1, 10 and 100 tasks");
    let parties = [group(6, 1, 50), group(3, 10, 50), group(1, 100, 50)];
    compare(report, flavor, POINTS, &parties, &[6.0, 3.0, 1.0]);
}

pub fn on_two_workers(report: &mut Report) {
    const POINTS: f64 = 2.0;
    let flavor = Flavor::Workers(2);

    report.section("Two workers: three equal tasks");
    let parties = [plain(100), plain(100), plain(100)];
    compare(report, flavor, POINTS, &parties, &[1.0; 3]);

    report.section("Two workers: groups weighted 3:1, of 3 tasks at 20 µs and 20 tasks at 500 µs");
    let parties = [group(3, 3, 20), group(1, 20, 500)];
    compare(report, flavor, POINTS, &parties, &[3.0, 1.0]);

    report.section("Two workers: groups weighted 9:1, the first with one task to use its weight");
    let parties = [group(9, 1, 100), group(1, 8, 100)];
    compare(report, flavor, POINTS, &parties, &[1.0, 1.0]);

    report.section("Two workers: three levels of groups, whose leaves hold 3, 10, 30 and 5 tasks");
    let inside = |parent: &Group, weight| {
        Group::builder("child")
            .parent(parent)
            .weight(weight)
            .build()
    };
    let tenant = Group::builder("tenant").weight(3).build();
    let batch = inside(&tenant, 1);
    let leaf = |parent, weight, tasks, poll_micros| Party {
        group: Some(inside(parent, weight)),
        tasks,
        ..plain(poll_micros)
    };
    let parties = [
        leaf(&tenant, 2, 3, 100),
        leaf(&batch, 4, 10, 5000),
        leaf(&batch, 1, 30, 200),
        group(1, 5, 100),
    ];
    compare(report, flavor, POINTS, &parties, &[50.0, 20.0, 5.0, 25.0]);
}

pub fn limits(report: &mut Report) {
    for (flavor, workers, limit) in [
        (Flavor::CurrentThread, "One worker", 0.25),
        (Flavor::Workers(2), "Two workers", 0.5),
    ] {
        report.section(&format!(
            "{workers}: four tasks in a group limited to {limit} cores"
        ));
        for (figure, rivals) in [("cores, alone", 0), ("cores, beside a busy group", 4)] {
            let limited = Party {
                group: Some(Group::builder("limited").limit(limit).build()),
                ..group(1, 4, 100)
            };
            let parties = [limited, group(1, rivals, 100)];
            let cores = contend(Side::Flyball.executor(flavor), &parties).per_second[0];
            report.row(Row {
                figure,
                flyball: format!("{cores:.3}"),
                tokio: None,
                target: &format!("{limit} ± {LIMIT_TOLERANCE}"),
                met: (cores - limit).abs() <= LIMIT_TOLERANCE,
            });
        }
    }
}
