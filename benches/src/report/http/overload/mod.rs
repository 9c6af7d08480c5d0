//! A service past its capacity: unguarded, with `admit`, and with a limit that is tuned by hand.

mod flood;

use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use flyball_benches::Runtime;

use super::connection::Route;
use super::plot::{self, Point};
use super::server::{Guard, Programs, Setup};
use super::{Rig, on_core, repository};
use crate::Selection;
use crate::markdown::{figure, print_header, print_row};
use crate::samples::{Distribution, Samples};
use flood::{Outcome, Phase};

const TURNS: usize = 3;
const COSTS_IN_MICROS: [u32; 2] = [200, 2_000];
/// As multiples of the capacity, which is taken to be a core's worth of the handlers' work alone.
const LOADS: [f64; 3] = [0.7, 2.0, 5.0];

/// The figures for a steady load leave out its first second, in which an overload is found.
const STEADY: Range<Duration> = Duration::from_secs(1)..Duration::from_secs(4);

/// The limit that is tuned by hand lets in this much work, which keeps the core busy and is well
/// within the deadline.
const TUNED_MICROS: u32 = 30_000;

/// In the run with steps, the cost of a request has each of these values in turn.
const STEP_MICROS: [u32; 3] = [400, 2_000, 400];
const STEP_LENGTH: Duration = Duration::from_secs(3);
/// Twice the capacity at the lower cost.
const STEP_RATE: f64 = 5_000.0;
const PLOT_RESOLUTION: Duration = Duration::from_millis(100);

#[derive(Default, PartialEq, clap::Args)]
pub struct Options {
    /// Build nothing, and run the servers `overload-on-flyball` and `overload-on-tokio` that are here.
    #[arg(long, value_name = "DIRECTORY")]
    servers: Option<PathBuf>,
    /// Leave out the steady loads.
    #[arg(long)]
    steps_only: bool,
    /// Where to write the plot [default: docs/].
    #[arg(long, value_name = "DIRECTORY")]
    plots: Option<PathBuf>,
}

pub fn report(selection: &Selection, options: &Options) -> Result<()> {
    let rig = Rig::new(Programs::for_overload(options.servers.as_deref())?)?;
    if !options.steps_only {
        report_steady(&rig, selection.pairs_or(TURNS))?;
    }
    let directory = options.plots.clone().unwrap_or(repository().join("docs"));
    plot::save(&directory.join("overload.svg"), &report_steps(&rig)?)
}

fn tuned_for(micros: u32) -> Guard {
    Guard::Limit(TUNED_MICROS / micros)
}

fn describe(guard: Guard) -> String {
    match guard {
        Guard::None => "tokio".to_owned(),
        Guard::Admit => "Flyball, AdmitLayer".to_owned(),
        Guard::Limit(limit) => format!("tokio, split, limit of {limit}"),
    }
}

fn trial(rig: &Rig, guard: Guard, phases: &[Phase], seed: u64) -> Result<Vec<Outcome>> {
    let runtime = match guard {
        Guard::Admit => Runtime::Flyball,
        _ => Runtime::Tokio,
    };
    let setup = Setup {
        guard: Some(guard),
        // A limit sees no queue unless the handlers run apart from the connections.
        niced: matches!(guard, Guard::Limit(_)),
        ..Setup::default()
    };
    let server = rig.start(runtime, setup)?;
    on_core(rig.load_core, || flood::run(server.address(), phases, seed))
}

/// What became of the requests that fell due in a window.
struct Figures {
    in_time_a_second: f64,
    /// Of those that were admitted, in milliseconds.
    p99: Option<f64>,
    refused_percent: f64,
    healthy_percent: f64,
}

impl Figures {
    const HEADINGS: [&str; 4] = [
        "answers in time a second",
        "p99 of the admitted, ms",
        "refused, %",
        "health checks in time, %",
    ];

    fn of(outcomes: &[Outcome], window: &Range<Duration>) -> Self {
        let within = (outcomes.iter()).filter(|outcome| window.contains(&outcome.request.due));
        let (health, work): (Vec<&Outcome>, Vec<_>) =
            within.partition(|outcome| outcome.request.route == Route::Light);
        let count = |all: &[&Outcome], test: fn(&Outcome) -> bool| {
            all.iter().filter(|outcome| test(outcome)).count() as f64
        };
        let latencies = work.iter().filter_map(|outcome| outcome.latency);
        let millis: Distribution = latencies.map(|it| it.as_secs_f64() * 1e3).collect();
        let seconds = (window.end - window.start).as_secs_f64();
        Self {
            in_time_a_second: count(&work, Outcome::is_in_time) / seconds,
            p99: (millis.count() > 0).then(|| millis.p99()),
            refused_percent: 100.0 * count(&work, |it| it.was_refused) / work.len() as f64,
            healthy_percent: 100.0 * count(&health, Outcome::is_in_time) / health.len() as f64,
        }
    }

    fn values(&self) -> [f64; 4] {
        let p99 = self.p99.unwrap_or(f64::INFINITY);
        [
            self.in_time_a_second,
            p99,
            self.refused_percent,
            self.healthy_percent,
        ]
    }
}

fn report_steady(rig: &Rig, turns: usize) -> Result<()> {
    let columns = ["work, µs", "load", "server"]
        .into_iter()
        .chain(Figures::HEADINGS);
    print_header("A steady load", columns);
    for (micros, load) in COSTS_IN_MICROS
        .into_iter()
        .flat_map(|it| LOADS.map(|load| (it, load)))
    {
        let phase = Phase {
            length: STEADY.end,
            requests_a_second: load * 1e6 / f64::from(micros),
            micros,
        };
        let guards = [Guard::None, Guard::Admit, tuned_for(micros)];
        // Within a turn every server gets the same requests at the same times.
        let mut seeds = (0..).flat_map(|turn| guards.map(|_| turn));
        let samples = Samples::take(&guards, turns, |guard| {
            let outcomes = trial(rig, guard, &[phase], seeds.next().unwrap_or_default())?;
            Ok(Figures::of(&outcomes, &STEADY).values())
        })?;
        for guard in guards {
            let mut row = vec![micros.to_string(), load.to_string(), describe(guard)];
            let median = |column: usize| figure(samples.map(|it| it[column]).median(guard));
            row.extend((0..Figures::HEADINGS.len()).map(median));
            print_row(&row);
        }
    }
    Ok(())
}

/// Returns the plot.
fn report_steps(rig: &Rig) -> Result<String> {
    let phases = STEP_MICROS.map(|micros| Phase {
        length: STEP_LENGTH,
        requests_a_second: STEP_RATE,
        micros,
    });
    let columns = ["server", "work, µs"].into_iter().chain(Figures::HEADINGS);
    print_header("Steps in the cost of a request", columns);
    let mut curves = Vec::new();
    for guard in [
        Guard::Admit,
        tuned_for(STEP_MICROS[0]),
        tuned_for(STEP_MICROS[1]),
    ] {
        let outcomes = trial(rig, guard, &phases, 0)?;
        for (micros, window) in STEP_MICROS.into_iter().zip(windows(STEP_LENGTH)) {
            let mut row = vec![describe(guard), micros.to_string()];
            row.extend(Figures::of(&outcomes, &window).values().map(figure));
            print_row(&row);
        }
        let point = |window: Range<Duration>| {
            let figures = Figures::of(&outcomes, &window);
            Point {
                seconds: window.end.as_secs_f64(),
                in_time_a_second: figures.in_time_a_second,
                p99_millis: figures.p99,
            }
        };
        let points = windows(PLOT_RESOLUTION).map(point).collect();
        curves.push((describe(guard), points));
    }
    let [cheap, dear, _] = STEP_MICROS;
    let title = format!("{STEP_RATE} requests a second, of {cheap} µs, {dear} µs and {cheap} µs");
    plot::timeline(&title, &curves)
}

/// The run with steps, in parts of one length.
fn windows(length: Duration) -> impl Iterator<Item = Range<Duration>> {
    let all = (0..).map(move |index| length * index..length * (index + 1));
    all.take_while(|window| window.end <= STEP_LENGTH * STEP_MICROS.len() as u32)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::connection::Request;

    #[test]
    fn only_answers_within_the_deadline_count_but_late_ones_are_in_the_p99() {
        let outcome = |route, due, latency: Option<u64>, was_refused| Outcome {
            request: Request {
                due: Duration::from_millis(due),
                route,
            },
            latency: latency.map(Duration::from_millis),
            was_refused,
        };
        let outcomes = [
            outcome(Route::Work(1), 0, Some(100), false),
            outcome(Route::Work(1), 1, Some(300), false),
            outcome(Route::Work(1), 2, None, true),
            outcome(Route::Work(1), 3, None, false),
            outcome(Route::Work(1), 500, Some(1), false),
            outcome(Route::Light, 4, Some(1), false),
            outcome(Route::Light, 5, None, false),
        ];
        let figures = Figures::of(&outcomes, &(Duration::ZERO..Duration::from_millis(500)));
        assert_eq!(figures.values(), [2.0, 300.0, 25.0, 50.0]);
    }
}
