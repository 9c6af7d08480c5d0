//! The paper's results table, run on the real executor under the virtual clock.

use clap::Args;

use super::breakdown::{Breakdown, Method};
use crate::Result;
use crate::report::{Cell, Record, Report};
use crate::run::{Clock, Policy, Scheduler};
use crate::search::Strategy;
use crate::workload::series::{Series, Test};

/// Steps and switches in tests I to IV.
type Printed = [(i64, usize); 4];

/// The table as the paper prints it. It is only ever shown beside our runs.
const PRINTED: [(Policy, Option<Printed>); 9] = [
    (Policy::Edf, Some([(14, 265), (24, 42), (7, 43), (7, 73)])),
    (
        Policy::Llf,
        Some([(14, 993), (24, 1183), (7, 491), (7, 7143)]),
    ),
    (
        Policy::RoundRobin { quantum: 1 },
        Some([(3, 3485), (24, 3999), (3, 4867), (7, 9351)]),
    ),
    (
        Policy::RoundRobin { quantum: 5 },
        Some([(3, 705), (24, 799), (3, 981), (7, 1870)]),
    ),
    (
        Policy::RoundRobin { quantum: 10 },
        Some([(3, 357), (24, 399), (2, 435), (7, 935)]),
    ),
    (
        Policy::Paper { round: 500 },
        Some([(14, 126), (24, 60), (7, 126), (7, 252)]),
    ),
    (
        Policy::Paper { round: 1000 },
        Some([(14, 66), (24, 36), (7, 66), (7, 132)]),
    ),
    (
        Policy::Paper { round: 2000 },
        Some([(14, 48), (24, 24), (7, 42), (7, 84)]),
    ),
    (Policy::Default, None),
];

/// Switches are counted in the last period, so one goes before it.
const PERIODS: u32 = 2;

/// Switch counts this close differ only in how ties fall.
const SAME_SWITCHES: f64 = 0.03;

#[derive(Args)]
pub struct Options {
    /// Search for each breakdown by halving, and do not run every step
    #[arg(long)]
    search: bool,
}

pub fn run(options: &Options) -> Result<Report> {
    let strategy = if options.search {
        Strategy::Bisect
    } else {
        Strategy::Walk
    };
    let (mut results, mut overview, mut sections) = (Vec::new(), Vec::new(), Vec::new());
    let mut notes = vec![
        "Each cell is the last step held and (the switches in its last longest period).".to_owned(),
        "Step -1 means that the baseline missed; the switches are then the baseline's.".to_owned(),
    ];
    for (policy, printed) in PRINTED {
        eprintln!("{policy}");
        let method = Method {
            scheduler: Scheduler::Flyball(policy),
            clock: Clock::Virtual,
            tries: 1,
        };
        let mut row = Record::default().with("policy", policy.to_string());
        for (column, test) in Test::ALL.into_iter().enumerate() {
            let name = format!("test {}", test.numeral());
            let found = method.breakdown(&name, strategy, Series::Ph.limit(test), |step| {
                let set = Series::Ph.step(test, step);
                let window = set.longest_period() * PERIODS;
                (set, window)
            })?;
            let ours = (found.steps(), switches(&found));
            let printed = printed.map(|printed| printed[column]);
            if let Some(cause) = printed.and_then(|printed| difference(test, &found, printed)) {
                notes.push(format!("{policy}, {name}: {cause}."));
            }
            let cell = |(steps, switches)| format!("{steps} ({switches})");
            row = row.with(test.numeral(), cell(ours)).with(
                format!("printed {}", test.numeral()),
                printed.map(cell).unwrap_or_default(),
            );
            let labels = Record::default()
                .with("policy", policy.to_string())
                .with("test", test as u32);
            results.push(
                labels
                    .clone()
                    .with("steps", Cell::Count(ours.0))
                    .with("switches", ours.1),
            );
            sections.extend(found.into_sections(&labels));
        }
        overview.push(row);
    }
    Ok(Report {
        title: "The paper's results table".to_owned(),
        facts: Record::default().with("clock", Clock::Virtual.name()),
        notes,
        results,
        overview: Some(overview),
        sections,
    })
}

fn switches(found: &Breakdown) -> usize {
    let reported = found.last_held.as_ref().or(found.first_missed.as_ref());
    reported.map_or(0, |(_, attempt)| attempt.outcome.switches())
}

/// Says how our cell differs from the printed one, if it does.
fn difference(test: Test, found: &Breakdown, printed: (i64, usize)) -> Option<String> {
    let (steps, switches) = (found.steps(), switches(found));
    let same_switches = switches.abs_diff(printed.1) as f64 <= SAME_SWITCHES * printed.1 as f64;
    let limit = i64::from(Series::Ph.limit(test));
    let mut causes = Vec::new();
    if printed.0 > limit {
        let load = Series::Ph.step(test, printed.0 as u32).load() * 100.0;
        causes.push(format!(
            "the printed step {} would be a load of {load:.0}%",
            printed.0
        ));
    }
    // Test I reads as printed if its steps are of 16 Hz, twice those of the text.
    if test == Test::I && steps / 2 == printed.0 {
        causes.push(format!(
            "the printed {} is step {steps} counted in steps of 16 Hz",
            printed.0
        ));
    } else if test == Test::I && (steps - 1) / 2 == printed.0 {
        causes.push(format!(
            "the printed {} is step {}, one short of ours, counted in steps of 16 Hz",
            printed.0,
            steps - 1
        ));
    } else if steps < printed.0.min(limit) {
        causes.extend(first_miss(found));
    } else if steps > printed.0 {
        causes.push(format!(
            "it holds {} more steps than printed",
            steps - printed.0
        ));
    }
    if steps != printed.0 && same_switches {
        causes.push(format!("the printed switches are those of step {steps}"));
    } else if steps == printed.0 && !same_switches {
        causes.push(format!(
            "the same step takes {switches} switches, not {}",
            printed.1
        ));
    }
    (!causes.is_empty()).then(|| causes.join("; "))
}

fn first_miss(found: &Breakdown) -> Option<String> {
    let (step, attempt) = found.first_missed.as_ref()?;
    let tasks = attempt
        .outcome
        .set
        .tasks
        .iter()
        .zip(attempt.outcome.tallies());
    let (task, tally) = tasks.max_by_key(|(_, tally)| tally.missed)?;
    Some(format!(
        "at step {step} a job of {} takes {:.1?}, and its period is {:.1?}",
        task.name, tally.worst_response, task.period
    ))
}
