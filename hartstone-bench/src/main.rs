//! The Hartstone real-time benchmark, as periodic futures.
//!
//! [`workload`] describes task sets, [`run`] executes one under a scheduler,
//! and each of the [`commands`] turns such runs into a [`report`].

mod cli;
mod commands;
mod report;
mod run;
mod search;
mod workload;

use std::fs;
use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;

use cli::{Cli, Command, Output};
use report::Report;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// The status for bad input, as clap's. Status 1 is a task set that does not hold.
const ERROR_STATUS: u8 = 2;

fn main() -> ExitCode {
    execute(Cli::parse()).unwrap_or_else(|error| {
        eprintln!("error: {error}");
        ExitCode::from(ERROR_STATUS)
    })
}

fn execute(cli: Cli) -> Result<ExitCode> {
    let (command, output) = cli.into_parts();
    output.check()?;
    let mut status = ExitCode::SUCCESS;
    let report = match command {
        Command::Series(options) => commands::series::run(&options)?,
        Command::Paper(options) => commands::paper::run(&options)?,
        Command::Overload(options) => commands::overload::run(&options)?,
        Command::Response(options) => commands::response::run(&options)?,
        Command::Cost(options) => commands::cost::run(&options)?,
        Command::Run(options) => {
            let (report, holds) = commands::own_set::run(&options)?;
            if !holds {
                status = ExitCode::FAILURE;
            }
            report
        }
    };
    publish(&report, &output)?;
    Ok(status)
}

fn publish(report: &Report, output: &Output) -> Result<()> {
    let text = if output.json {
        report::json::render(report)
    } else if output.csv {
        report::csv::render(report)?
    } else {
        report::text::render(report, output.tables)
    };
    match io::stdout().write_all(text.as_bytes()) {
        // A reader such as `head` may stop early.
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => return Err(error.into()),
        _ => {}
    }
    if let Some(path) = &output.report {
        fs::write(path, report::html::render(report))
            .map_err(|error| format!("cannot write {}: {error}", path.display()))?;
    }
    Ok(())
}
