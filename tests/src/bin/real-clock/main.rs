//! Measures the scheduler's promises on the real clock, beside their targets and beside tokio.
//!
//! It needs a release build and two cores that nothing else is using.

mod executor;
mod held_back;
mod report;
mod rounds;
mod shares;
mod snapshots;
mod stalls;

use std::process::ExitCode;

use clap::{Parser, ValueEnum};

use crate::report::Report;

#[derive(Clone, Copy, ValueEnum)]
enum Measurement {
    /// Shares on one worker, with feedback and without.
    OneWorker,
    /// Shares on two workers.
    TwoWorkers,
    /// The CPU that a group with a limit gets.
    Limits,
    /// The wait for a lock that a limited task uses, and shares with more workers than cores.
    HeldBack,
    /// The mean length of a round.
    Round,
    /// How soon turns are normal after one poll of 2 s.
    Recovery,
    /// Whether a periodic task that overruns makes others miss.
    Overrun,
    /// A heartbeat's longest pause while a task blocks its thread.
    Heartbeat,
    /// The CPU that an idle runtime uses.
    Idle,
    /// How long a snapshot of 100,000 tasks pauses a worker, and how true its poll times are.
    Snapshot,
}

/// Measures Flyball's scheduling on the real clock. Fails if a figure misses its target.
#[derive(Parser)]
struct Arguments {
    /// What to measure. By default everything, in about a minute.
    measurements: Vec<Measurement>,
}

fn main() -> ExitCode {
    let chosen = Arguments::parse().measurements;
    if cfg!(debug_assertions) {
        eprintln!("This is a debug build. The targets are for --release.");
    }
    let measurements = match chosen.is_empty() {
        true => Measurement::value_variants(),
        false => &chosen,
    };
    let mut report = Report::begin();
    for measurement in measurements {
        match measurement {
            Measurement::OneWorker => shares::on_one_worker(&mut report),
            Measurement::TwoWorkers => shares::on_two_workers(&mut report),
            Measurement::Limits => shares::limits(&mut report),
            Measurement::Round => rounds::mean_length(&mut report),
            Measurement::Recovery => rounds::recovery(&mut report),
            Measurement::HeldBack => {
                held_back::lock(&mut report);
                held_back::surplus_workers(&mut report);
            }
            Measurement::Overrun => stalls::overrun(&mut report),
            Measurement::Heartbeat => stalls::heartbeat(&mut report),
            Measurement::Idle => stalls::idle(&mut report),
            Measurement::Snapshot => snapshots::measure(&mut report),
        }
    }
    report.end()
}
