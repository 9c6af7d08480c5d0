//! The latency of a lightly loaded server that shares its core with CPU-heavy tasks.

use std::fmt;
use std::num::NonZeroU16;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use flyball_benches::Runtime::{self, Flyball, Tokio, TokioAgain};

use super::load::OPEN_RATE;
use super::{Load, Rig, Servers, Setup, Trial, plot, repository};
use crate::markdown::{figure, print_header, print_row};
use crate::samples::{Distribution, Samples};
use crate::{Selection, chosen};

const PAIRS: usize = 7;
const TRIAL: Duration = Duration::from_millis(400);
const FEW: usize = 8;
const MANY: usize = 64;
const LONG_POLL: Duration = Duration::from_micros(500);
const SHORT_POLL: Duration = Duration::from_micros(20);

/// The CPU-heavy tasks beside the server.
#[derive(Clone, Copy, PartialEq)]
enum Heavy {
    None,
    /// This many tasks with 500 µs polls.
    LongPolls(usize),
    /// The same, on a second runtime whose thread is at nice 19.
    Niced(usize),
    /// This many tasks that call `checkpoint()` every 20 µs.
    Checkpoints(usize),
    /// This many tasks that call `yield_now()` every 20 µs: the nearest that tokio has.
    Yields(usize),
}

impl Heavy {
    fn setup(self) -> Setup {
        let setup = match self {
            Self::None => Setup::default(),
            Self::LongPolls(tasks) | Self::Niced(tasks) => Setup::background(tasks, LONG_POLL),
            Self::Checkpoints(tasks) | Self::Yields(tasks) => Setup::background(tasks, SHORT_POLL),
        };
        Setup {
            niced: matches!(self, Self::Niced(_)),
            checkpoints: matches!(self, Self::Checkpoints(_)),
            ..setup
        }
    }
}

impl fmt::Display for Heavy {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::None => write!(out, "idle"),
            Self::LongPolls(tasks) => write!(out, "{tasks} tasks with 500 µs polls"),
            Self::Niced(tasks) => write!(out, "{tasks} tasks on a second runtime at nice 19"),
            Self::Checkpoints(tasks) => write!(out, "{tasks} tasks, checkpoint() every 20 µs"),
            Self::Yields(tasks) => write!(out, "{tasks} tasks, yield_now() every 20 µs"),
        }
    }
}

type Case = (Runtime, Heavy);

const CASES: [Case; 11] = [
    (Flyball, Heavy::None),
    (Tokio, Heavy::None),
    (Flyball, Heavy::LongPolls(FEW)),
    (Tokio, Heavy::LongPolls(FEW)),
    (TokioAgain, Heavy::LongPolls(FEW)),
    (Tokio, Heavy::Niced(FEW)),
    (Flyball, Heavy::LongPolls(MANY)),
    (Tokio, Heavy::LongPolls(MANY)),
    (Tokio, Heavy::Niced(MANY)),
    (Flyball, Heavy::Checkpoints(FEW)),
    (Tokio, Heavy::Yields(FEW)),
];

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Loop {
    /// Requests fall due at random, at a fixed mean rate, and latency counts from then.
    Open,
    /// Each reply sets off the next request on its connection.
    Closed,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Scenario {
    /// No heavy tasks.
    Idle,
    /// 8 tasks with 500 µs polls.
    Few,
    /// 64 tasks with 500 µs polls.
    Many,
    /// 8 tasks that offer to yield every 20 µs.
    Checkpoint,
}

impl Scenario {
    fn of(heavy: Heavy) -> Self {
        match heavy {
            Heavy::None => Self::Idle,
            Heavy::LongPolls(MANY) | Heavy::Niced(MANY) => Self::Many,
            Heavy::LongPolls(_) | Heavy::Niced(_) => Self::Few,
            Heavy::Checkpoints(_) | Heavy::Yields(_) => Self::Checkpoint,
        }
    }
}

#[derive(Default, clap::Args)]
pub struct Options {
    /// Only this kind of load.
    #[arg(short, long = "loop", value_name = "LOOP", value_delimiter = ',')]
    loops: Vec<Loop>,
    /// Only these scenarios.
    #[arg(short, long, value_delimiter = ',')]
    scenario: Vec<Scenario>,
    /// Requests a second in the open loop [default: 1000].
    #[arg(long)]
    rate: Option<NonZeroU16>,
    /// Connections in the closed loop [default: 1].
    #[arg(long)]
    connections: Option<NonZeroU16>,
    #[command(flatten)]
    servers: Servers,
    /// Where to write the plots [default: docs/, unless an option changes what they show].
    #[arg(long, value_name = "DIRECTORY")]
    plots: Option<PathBuf>,
}

impl Options {
    /// The load, its description, and the name of its plot.
    fn load(&self, kind: Loop) -> (Load, String, &'static str) {
        match kind {
            Loop::Open => {
                let rate = self.rate.map_or(OPEN_RATE, NonZeroU16::get);
                let load = Load::open(rate);
                let name = format!("open loop, {rate} requests a second");
                (load, name, "latency-open.svg")
            }
            Loop::Closed => {
                let connections = self.connections.map_or(1, NonZeroU16::get);
                let load = Load::closed(connections.into());
                let plural = if connections == 1 { "" } else { "s" };
                let name = format!("closed loop, {connections} connection{plural}");
                (load, name, "latency-closed.svg")
            }
        }
    }
}

pub fn report(selection: &Selection, options: &Options) -> Result<()> {
    let runtimes = selection.flyball_and_tokio()?;
    let scenarios = chosen(&options.scenario);
    let mut cases = CASES.to_vec();
    cases.retain(|&(runtime, heavy)| {
        runtimes.contains(&runtime) && scenarios.contains(&Scenario::of(heavy))
    });
    ensure!(!cases.is_empty(), "no chosen executor runs these scenarios");
    let standard = cases == CASES
        && selection.pairs_or(PAIRS) >= PAIRS
        && options.servers == Servers::default()
        && options.rate.or(options.connections).is_none();
    let docs = standard.then(|| repository().join("docs"));
    let plots = options.plots.clone().or(docs);

    let rig = Rig::new(options.servers.programs(&runtimes)?)?;
    for kind in chosen(&options.loops) {
        let (load, name, file) = options.load(kind);
        let trials = Samples::take(&cases, selection.pairs_or(PAIRS), |(runtime, heavy)| {
            rig.trial(runtime, heavy.setup(), load, TRIAL)
        })?;
        let title = format!("axum latency, {name}");
        print_table(&title, &cases, &trials);
        if let Some(directory) = &plots {
            plot::save(
                &directory.join(file),
                &plot::percentiles(&title, &curves(&trials))?,
            )?;
        }
    }
    Ok(())
}

fn latencies(trials: &Samples<Case, Trial>, case: Case) -> Option<Distribution> {
    trials.pooled(case, |trial| &trial.load.latencies_in_micros)
}

fn print_table(title: &str, cases: &[Case], trials: &Samples<Case, Trial>) {
    let columns = [
        "beside",
        "runtime",
        "requests",
        "median, µs",
        "p99, µs",
        "heavy work, % of the core",
    ];
    print_header(title, columns);
    let heavy_work = trials.map(|trial| trial.heavy_share * 100.0);
    for &case @ (runtime, heavy) in cases {
        let latencies = latencies(trials, case).expect("every case was measured");
        print_row(&[
            heavy.to_string(),
            runtime.to_string(),
            latencies.count().to_string(),
            figure(latencies.median()),
            figure(latencies.p99()),
            figure(heavy_work.median(case).filter(|_| heavy != Heavy::None)),
        ]);
    }
}

/// The cases worth a line: more would hide each other.
fn curves(trials: &Samples<Case, Trial>) -> Vec<(String, Distribution)> {
    let shown = CASES.into_iter().filter(|case| {
        !matches!(
            case,
            (TokioAgain, _) | (Tokio, Heavy::None | Heavy::Niced(MANY))
        )
    });
    let curve = |case: Case| Some((format!("{}, {}", case.0, case.1), latencies(trials, case)?));
    shown.filter_map(curve).collect()
}
