//! `run --profile-tasks`: the table of poll time by source, once the program has ended.

use std::fs::Permissions;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, ExitCode};

use anyhow::Result;
use fs_err as fs;

use super::grid::{Grid, largest_first, percent, time};
use super::reading::{Polls, Reading};
use super::{advice, supervise};
use crate::report;

/// Where each process that builds a runtime keeps its latest reading.
const DIRECTORY_VARIABLE: &str = "FLYBALL_PROFILE_DIR";

const OWNER_ONLY: u32 = 0o700;

/// The headings and the 30 busiest sources, which leaves the stalls on the same screen.
const MOST_LINES: usize = 31;

/// The name that Flyball itself gives to the future of a `block_on`.
const BLOCK_ON: &str = "block_on";

pub fn run(cargo: &mut Command) -> Result<ExitCode> {
    let directory = tempfile::Builder::new()
        .prefix("flyball-profile-")
        .permissions(Permissions::from_mode(OWNER_ONLY))
        .tempdir()?;
    cargo.env(DIRECTORY_VARIABLE, directory.path());
    let status = supervise::run(cargo, || _ = print(directory.path()))?;
    let has_printed = print(directory.path());
    // Cargo has said why it failed.
    if !has_printed && status.code() != Some(crate::FAILURE.into()) {
        report::warning("there is no profile, since no Flyball runtime reported");
    }
    drop(directory);
    supervise::end_like(status)
}

/// Prints a profile for each process, and returns whether there was any. A failure here must not
/// hide the program's exit status.
fn print(directory: &Path) -> bool {
    let readings = collect(directory).unwrap_or_else(|error| {
        report::error(&error);
        Vec::new()
    });
    for reading in &readings {
        _ = write!(std::io::stderr(), "{}", describe(reading));
    }
    !readings.is_empty()
}

fn collect(directory: &Path) -> Result<Vec<Reading>> {
    let mut readings = Vec::new();
    for entry in fs::read_dir(directory)? {
        let path = entry?.path();
        if path.extension().is_some_and(|kind| kind == "json") {
            match Reading::parse(&fs::read(path)?) {
                Ok(reading) => readings.push(reading),
                Err(error) => report::error(&error),
            }
        }
    }
    readings.sort_by_key(|reading| reading.pid);
    Ok(readings)
}

fn describe(reading: &Reading) -> String {
    let sources = reading.sources();
    let total: u64 = sources.iter().map(|it| it.sum.polls.time).sum();
    let row = |tasks: u64, polls: Polls, text: String| {
        [
            time(polls.time),
            percent(polls.time as f64 / total.max(1) as f64),
            tasks.to_string(),
            polls.count.to_string(),
            time(polls.time / polls.count.max(1)),
            time(polls.longest),
            text,
        ]
    };
    let headings = |text| {
        [
            "poll time",
            "share",
            "tasks",
            "polls",
            "mean",
            "longest",
            text,
        ]
    };
    let by_source = (sources.iter()).map(|it| row(it.sum.tasks, it.sum.polls, it.label()));
    let mut by_name = Vec::new();
    for location in &reading.locations {
        for sum in location
            .names
            .iter()
            .filter(|it| it.name.to_string() != BLOCK_ON)
        {
            let text = format!("{}, {}", sum.name, location.location.short_path());
            by_name.push((sum.polls.time, row(sum.tasks, sum.polls, text)));
        }
    }
    let section = |grid: Grid, if_empty: &str| match grid.height() {
        0 => if_empty.to_owned(),
        _ => grid.lines(usize::MAX, MOST_LINES).join("\n"),
    };
    let (total, uptime) = (time(total), time(reading.uptime));
    let mut sections = vec![
        format!(
            "Task profile of {}: {total} of polls in {uptime}",
            reading.title()
        ),
        section(
            Grid::new(headings("future, spawned at"), by_source),
            "No task was spawned.",
        ),
        section(
            Grid::new(headings("name, location"), largest_first(by_name)),
            "",
        ),
        section(Grid::of_stalls(reading), "No poll stalled."),
        section(Grid::of_rules(reading), ""),
        advice::rule_for_worst(reading).unwrap_or_default(),
    ];
    sections.retain(|section| !section.is_empty());
    format!("\n{}\n", sections.join("\n\n"))
}
