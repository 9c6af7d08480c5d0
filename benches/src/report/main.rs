//! Measures Flyball beside its peers, and prints the figures as Markdown.

mod against;
mod compare;
mod http;
mod idle;
mod jobs;
mod markdown;
mod memory;
mod round;
mod samples;
mod scale;
mod sleep;

use std::num::NonZeroUsize;

use anyhow::{Result, ensure};
use clap::{Args, Parser, Subcommand, ValueEnum};
use flyball_benches::{Flavor, Runtime, Workload};

/// Measures Flyball beside its peers, and prints the figures as Markdown.
#[derive(Parser)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    selection: Selection,
}

#[derive(Subcommand)]
enum Command {
    /// Every measurement below but `against`.
    All,
    /// Flyball's time over each peer's, for each workload.
    Compare {
        /// Only these workloads.
        #[arg(short, long, value_delimiter = ',')]
        workload: Vec<Workload>,
    },
    /// An axum server's throughput on 64 connections, and on one.
    Hello(http::Servers),
    /// An axum server's latency, alone and beside CPU-heavy tasks.
    Latency(http::LatencyOptions),
    /// An axum server's latency beside seven shapes of heavy work, and what becomes of that work.
    Service(http::ServiceOptions),
    /// An axum server's answers in time past its capacity, with `admit` and with tower's limit.
    Overload(http::OverloadOptions),
    /// Latency, throughput, threads and memory of a program that has only long polls.
    Jobs,
    /// How late a 300 µs sleep ends.
    Sleep,
    /// How often the threads of a mostly idle program wake.
    Idle,
    /// The memory of a million parked tasks.
    Memory,
    /// The cost of a poll among 100,000 tasks or 1,000 groups.
    Scale,
    /// The cost of Flyball's round at 1 to 100,000 tasks, and beside a million sleepers.
    Round,
    /// This build's costs over those of another build, such as an earlier commit's.
    Against(against::Options),
    /// One figure of `memory`, which needs a fresh process for each.
    #[command(hide = true)]
    Park { executor: Runtime, threads: Flavor },
    #[command(hide = true)]
    JobsTurn(jobs::Turn),
}

/// What to measure, for looking at one case under a profiler.
#[derive(Args)]
struct Selection {
    /// Only these executors.
    #[arg(short, long, global = true, value_delimiter = ',')]
    runtime: Vec<Runtime>,
    /// Only these flavors. The axum server always has one worker.
    #[arg(short, long, global = true, value_delimiter = ',')]
    flavor: Vec<Flavor>,
    /// How many times the executors take turns. Each command has its own default.
    #[arg(short, long, global = true)]
    pairs: Option<NonZeroUsize>,
}

impl Selection {
    fn runtimes(&self) -> Vec<Runtime> {
        chosen(&self.runtime)
    }

    fn flyball_and_tokio(&self) -> Result<Vec<Runtime>> {
        let mut runtimes = self.runtimes();
        runtimes.retain(|runtime| runtime.has_tokio_api());
        ensure!(
            !runtimes.is_empty(),
            "only flyball and tokio take this measurement: name one of them in --runtime"
        );
        Ok(runtimes)
    }

    fn flavors(&self) -> Vec<Flavor> {
        chosen(&self.flavor)
    }

    fn pairs_or(&self, default: usize) -> usize {
        self.pairs.map_or(default, NonZeroUsize::get)
    }
}

/// The values that a filter lets through, in their own order. An empty filter passes them all.
fn chosen<T: ValueEnum + PartialEq>(filter: &[T]) -> Vec<T> {
    let all = T::value_variants().iter().cloned();
    all.filter(|value| filter.is_empty() || filter.contains(value))
        .collect()
}

fn measure_all(selection: &Selection) -> Result<()> {
    compare::report(selection, &[])?;
    http::report_hello(selection, &http::Servers::default())?;
    http::report_latency(selection, &http::LatencyOptions::default())?;
    http::report_service(selection, &http::ServiceOptions::default())?;
    http::report_overload(selection, &http::OverloadOptions::default())?;
    jobs::report(selection)?;
    sleep::report(selection)?;
    idle::report(selection)?;
    memory::report(selection)?;
    scale::report(selection)?;
    round::report(selection)
}

fn main() -> Result<()> {
    let Cli { command, selection } = Cli::parse();
    if cfg!(debug_assertions) {
        eprintln!("warning: figures from a debug build mean nothing; pass --release to cargo");
    }
    match command {
        Command::All => measure_all(&selection),
        Command::Compare { workload } => compare::report(&selection, &workload),
        Command::Hello(servers) => http::report_hello(&selection, &servers),
        Command::Latency(options) => http::report_latency(&selection, &options),
        Command::Service(options) => http::report_service(&selection, &options),
        Command::Overload(options) => http::report_overload(&selection, &options),
        Command::Jobs => jobs::report(&selection),
        Command::JobsTurn(turn) => turn.take(),
        Command::Sleep => sleep::report(&selection),
        Command::Idle => idle::report(&selection),
        Command::Memory => memory::report(&selection),
        Command::Scale => scale::report(&selection),
        Command::Round => round::report(&selection),
        Command::Against(options) => against::report(&selection, &options),
        Command::Park { executor, threads } => memory::park(executor, threads),
    }
}
