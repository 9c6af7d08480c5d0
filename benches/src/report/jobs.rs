//! A program that has only long polls, and so nothing to gain: what it pays.

use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;
use flyball_benches::{Flavor, Runtime, Stream, passes_a_second};

use crate::Selection;
use crate::markdown::{figure, print_header, print_row};
use crate::memory::status_field;
use crate::samples::{Distribution, Samples};

const PAIRS: usize = 5;
const WORKERS: f64 = 2.0;

const LENGTHS_IN_MICROS: [u64; 4] = [200, 2000, 20_000, 100_000];
/// What arrives, over what the workers can do.
const LOADS: [f64; 3] = [0.5, 0.8, 1.3];

/// A stream has this many seconds of work for each worker, and no fewer jobs than a batch.
const SECONDS: f64 = 0.3;
const BATCH: usize = 24;
const BATCH_MICROS: u64 = 20_000;
const BATCH_BYTES: usize = 10 << 20;

/// One turn, which needs a fresh process for its threads and memory.
#[derive(Args)]
pub struct Turn {
    executor: Runtime,
    passes: u64,
    spacing_in_nanos: u64,
    jobs: usize,
    bytes: usize,
    seed: u64,
}

/// What a turn prints.
const FIGURES: [&str; 7] = [
    "first result, ms",
    "median, ms",
    "p99, ms",
    "jobs a second",
    "peak memory, MB",
    "jobs at once",
    "threads",
];

pub fn report(selection: &Selection) -> Result<()> {
    let (runtimes, speed) = (selection.flyball_and_tokio()?, passes_a_second());
    let ratios = ["median / tokio", "noise", "throughput / tokio", "noise"];
    let columns = ["job", "load"].into_iter().chain(FIGURES).chain(ratios);
    print_header("Only long polls, on two workers: Flyball; tokio", columns);
    let streams = LENGTHS_IN_MICROS
        .into_iter()
        .flat_map(|it| LOADS.map(|load| (it, Some(load))));
    for (micros, load) in streams.chain([(BATCH_MICROS, None)]) {
        let length = Duration::from_micros(micros);
        let spacing = load.map_or(Duration::ZERO, |load| length.div_f64(WORKERS * load));
        let numbers = [
            (speed * length.as_secs_f64()) as u64,
            spacing.as_nanos() as u64,
            BATCH.max((WORKERS * SECONDS / length.as_secs_f64()) as usize) as u64,
            load.map_or(BATCH_BYTES, |_| 0) as u64,
        ];
        let mut calls = 0..;
        let turns = Samples::take(&runtimes, selection.pairs_or(PAIRS), |runtime| {
            // Within a turn, all get the same jobs at the same times.
            let seed = calls.next().unwrap_or(0) / runtimes.len() as u64;
            in_fresh_process(runtime, numbers.into_iter().chain([seed]))
        })?;
        let load = load.map_or("a batch".into(), |load| format!("{:.0}%", 100.0 * load));
        let of = |index: usize| turns.map(|figures| figures[index]);
        let both = (0..FIGURES.len()).map(|index| {
            let [ours, theirs] = [Runtime::Flyball, Runtime::Tokio].map(|it| of(index).median(it));
            format!("{}; {}", figure(ours), figure(theirs))
        });
        let ratios = [of(1), of(3)].into_iter().flat_map(|samples| {
            [Runtime::Flyball, Runtime::TokioAgain]
                .map(|it| figure(samples.ratio(it, Runtime::Tokio)))
        });
        let row = [format!("{length:?}"), load].into_iter().chain(both);
        print_row(&Vec::from_iter(row.chain(ratios)));
    }
    Ok(())
}

fn in_fresh_process(runtime: Runtime, numbers: impl Iterator<Item = u64>) -> Result<Vec<f64>> {
    let output = Command::new(std::env::current_exe()?)
        .args(["jobs-turn", &runtime.to_string()])
        .args(numbers.map(|number| number.to_string()))
        .stderr(Stdio::inherit())
        .output()?;
    ensure!(
        output.status.success(),
        "jobs on {runtime}: {}",
        output.status
    );
    let figures = str::from_utf8(&output.stdout)?.lines().map(str::parse);
    figures
        .collect::<Result<_, _>>()
        .context("a turn's figures")
}

impl Turn {
    pub fn take(self) -> Result<()> {
        let probes = self.executor.start_probes(Flavor::TwoWorkers)?;
        let served = probes.serve(Stream {
            passes: self.passes,
            spacing: Duration::from_nanos(self.spacing_in_nanos),
            jobs: self.jobs,
            bytes: self.bytes,
            seed: self.seed,
        });
        let millis =
            Distribution::from_iter(served.latencies.iter().map(|it| it.as_secs_f64() * 1e3));
        let figures: [f64; FIGURES.len()] = [
            millis.quantile(0.0),
            millis.median(),
            millis.p99(),
            self.jobs as f64 / served.elapsed.as_secs_f64(),
            status_field("VmHWM")? as f64 / 1024.0,
            served.most_at_once as f64,
            status_field("Threads")? as f64,
        ];
        figures.iter().for_each(|figure| println!("{figure}"));
        Ok(())
    }
}
