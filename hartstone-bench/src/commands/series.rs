//! Hartstone itself: how many steps of each test each scheduler holds.

use std::time::Duration;

use clap::{Args, ValueEnum, value_parser};

use super::breakdown::{self, Breakdown, DEFAULT_TRIES, Method};
use super::detail;
use crate::Result;
use crate::report::{Cell, Record, Report};
use crate::run::{self, Clock, SCHEDULER_HELP, Scheduler};
use crate::search::Strategy;
use crate::workload::series::{Series, Test};
use crate::workload::{TaskSet, Yielding, units};

#[derive(Args)]
#[group(skip)]
pub struct Options {
    /// The baseline task set
    #[arg(long, default_value = "ph")]
    series: Series,
    /// The tests to run
    #[arg(
        long,
        value_delimiter = ',',
        ignore_case = true,
        default_value = "1,2,3,4"
    )]
    test: Vec<Test>,
    #[arg(long, value_delimiter = ',', default_value = "flyball,tokio,bare", help = SCHEDULER_HELP)]
    scheduler: Vec<Scheduler>,
    /// The clock to run on
    #[arg(long, default_value = "real")]
    clock: Clock,
    /// Make each job one poll, which only preemption can stop, and use one core
    #[arg(long)]
    no_checkpoints: bool,
    /// Run every step up to the first miss, and do not search for it
    #[arg(long)]
    walk: bool,
    /// How long one try lasts
    #[arg(long, default_value = "1s", value_parser = units::duration)]
    duration: Duration,
    /// How many tries a step gets on the real clock
    #[arg(long, default_value_t = DEFAULT_TRIES, value_parser = value_parser!(u32).range(1..))]
    tries: u32,
}

pub fn run(options: &Options) -> Result<Report> {
    let &Options {
        series,
        clock,
        duration,
        tries,
        ..
    } = options;
    let strategy = if options.walk {
        Strategy::Walk
    } else {
        Strategy::Bisect
    };
    for &test in &options.test {
        run::check_size(&series.step(test, series.limit(test)), duration)?;
    }
    let yielding = Yielding::unless(options.no_checkpoints);
    run::prepare(&[clock], yielding)?;
    clock.announce();

    let mut worst_stall = Duration::ZERO;
    let (mut results, mut sections) = (Vec::new(), Vec::new());
    for &test in &options.test {
        for &scheduler in &options.scheduler {
            let name = format!("test {}", test.numeral());
            let limit = series.limit(test);
            let method = Method {
                scheduler,
                clock,
                tries,
            };
            let found = method.breakdown(&name, strategy, limit, |step| {
                let set = series.step(test, step);
                (TaskSet { yielding, ..set }, duration)
            })?;
            let labels = Record::default()
                .with("test", test as u32)
                .with("scheduler", scheduler.to_string());
            results.push(labels.clone().and(result(series, limit, &found)));
            worst_stall = worst_stall.max(found.worst_stall);
            sections.extend(found.into_sections(&labels));
        }
    }

    let mut notes = vec![
        breakdown::rule(clock, tries),
        "Step 0 is the baseline, and -1 means that it missed. The limit is the last step within 100% load.".to_owned(),
        "The breakdown load is that of the last step held.".to_owned(),
    ];
    if clock == Clock::Real {
        notes.push(format!("The machine stalled a job for up to {worst_stall:.1?}. Other running programs cause that, and it costs steps."));
    }
    if !options.walk {
        notes.push("The breakdown step was found by halving; --walk runs every step.".to_owned());
    }
    let series_name = series
        .to_possible_value()
        .map(|value| value.get_name().to_owned());
    Ok(Report {
        title: series.title().to_owned(),
        facts: Record::default()
            .with("series", series_name)
            .with("clock", clock.name())
            .with("checkpoints", !options.no_checkpoints)
            .with("try ms", Cell::Count(duration.as_millis() as i64)),
        notes,
        results,
        overview: None,
        sections,
    })
}

fn result(series: Series, limit: u32, found: &Breakdown) -> Record {
    let attempt = found.last_held.as_ref().map(|(_, attempt)| attempt);
    let outcome = attempt.map(|attempt| &attempt.outcome);
    let record = Record::default()
        .with("steps held", Cell::Count(found.steps()))
        .with("limit", limit)
        .with(
            "breakdown load %",
            outcome.map(|outcome| Cell::percent(outcome.set.load())),
        )
        .with("switches", outcome.map(|outcome| outcome.switches()))
        .with("held on try", attempt.map(|attempt| attempt.tries))
        .with("steps run", found.steps_tried())
        .with("tries used", found.tries);
    match series {
        Series::Background => record.and(detail::service(outcome)),
        Series::Ph | Series::NonHarmonic => record,
    }
}
