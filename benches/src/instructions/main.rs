//! Counts the instructions of one operation on Flyball and on tokio. It needs no quiet machine.

mod callgrind;
mod slow_clock;

use std::num::NonZeroU32;
use std::path::Path;

use anyhow::{Result, bail, ensure};
use clap::{Parser, Subcommand};
use flyball_benches::{Flavor, Runtime, Workload};

use callgrind::Case;

/// The instructions in a nanosecond of the clock that the executors see. It is about what a Zen 4
/// core runs in these workloads, so work that goes by the clock falls on as many polls as there.
const PACE: f64 = 10.0;
/// A count is taken again if its pace was further than this factor from [`PACE`].
const PACE_TOLERANCE: f64 = 1.5;
const TRIES: usize = 6;
/// Only the first try uses this. Each later one corrects it.
const FIRST_SLOWDOWN: f64 = 100.0;

/// Counts the instructions of one operation on Flyball and on tokio, under valgrind's callgrind.
#[derive(Parser)]
struct Cli {
    /// The workloads.
    #[arg(short, long, value_delimiter = ',', default_values_t = Workload::HEADLINE)]
    workload: Vec<Workload>,
    /// The flavors. Valgrind runs one thread at a time, so two workers cannot be counted.
    #[arg(short, long, value_delimiter = ',')]
    #[arg(default_values_t = [Flavor::CurrentThread, Flavor::OneWorker])]
    flavor: Vec<Flavor>,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// The process that callgrind runs.
    #[command(hide = true)]
    Run {
        slowdown: NonZeroU32,
        #[command(flatten)]
        case: Case,
    },
}

/// Counts `case` at [`PACE`]. Only the pace decides whether a try counts, never the result.
fn count(case: Case, slowdown: &mut f64, directory: &Path) -> Result<f64> {
    for _ in 0..TRIES {
        let used = NonZeroU32::new(slowdown.round() as u32).unwrap_or(NonZeroU32::MIN);
        let count = case.count(used, directory)?;
        let shortfall = PACE / count.pace;
        *slowdown = f64::from(used.get()) * shortfall;
        if shortfall.max(shortfall.recip()) <= PACE_TOLERANCE {
            return Ok(count.each);
        }
    }
    bail!("the machine's speed changed too much in each of {TRIES} tries to set the clock by it")
}

fn main() -> Result<()> {
    let cli = Cli::parse();
    if let Some(Command::Run { slowdown, case }) = cli.command {
        return case.run(slowdown);
    }
    ensure!(cfg!(target_os = "linux"), "counting needs Linux");
    ensure!(
        !cli.flavor.contains(&Flavor::TwoWorkers),
        "valgrind runs one thread at a time, so two workers cannot be counted"
    );
    if let Some(other) = (cli.workload.iter()).find(|one| !Workload::HEADLINE.contains(one)) {
        bail!("{other} spends its time in the kernel or between threads, so it cannot be counted");
    }
    if cfg!(debug_assertions) {
        eprintln!("warning: figures from a debug build mean nothing; pass --release to cargo");
    }
    let directory = std::env::current_exe()?.with_file_name("callgrind");
    std::fs::create_dir_all(&directory)?;

    println!("\n### Instructions for one operation\n");
    println!("| workload | flavor | flyball | tokio | flyball / tokio |\n|---|---|---|---|---|");
    let mut slowdown = FIRST_SLOWDOWN;
    for &workload in &cli.workload {
        for &flavor in &cli.flavor {
            let mut on = |runtime| {
                let case = Case {
                    workload,
                    flavor,
                    runtime,
                };
                count(case, &mut slowdown, &directory)
            };
            let (flyball, tokio) = (on(Runtime::Flyball)?, on(Runtime::Tokio)?);
            let ratio = flyball / tokio;
            println!("| {workload} | {flavor} | {flyball:.0} | {tokio:.0} | {ratio:.2} |");
        }
    }
    eprintln!("The profiles are in {}.", directory.display());
    Ok(())
}
