//! `run --profile-tasks` and `--flamegraph`: where poll time went, once the program has ended.

use std::fs::Permissions;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::process::{Command, ExitCode};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fs_err as fs;

use super::grid::{Grid, largest_first, percent, time};
use super::reading::{Polls, Reading};
use super::stacks::{self, HAS_STACKS, Sample, Stacks, SymbolFiles};
use super::{advice, local_polls, routes, supervise};
use crate::args::CargoArgs;
use crate::report;

/// Where each process that builds a runtime keeps its latest reading.
const DIRECTORY_VARIABLE: &str = "FLYBALL_PROFILE_DIR";

/// A process sends samples of its stacks to this socket in that directory, if it is there.
const STACKS_SOCKET: &str = "stacks";

/// The last samples take no time to read, but a child of the program may keep their stream open.
const LAST_STACKS_PATIENCE: Duration = Duration::from_secs(1);
const NAP: Duration = Duration::from_millis(5);

const OWNER_ONLY: u32 = 0o700;

/// The headings and the 30 busiest sources, which leaves the stalls on the same screen.
const MOST_LINES: usize = 31;

/// The name that Flyball itself gives to the future of a `block_on`.
const BLOCK_ON: &str = "block_on";

/// The same for functions, of which all but the first few have only a sample or two.
const MOST_FUNCTION_LINES: usize = 11;

pub fn run(cargo: &mut Command, args: &CargoArgs) -> Result<ExitCode> {
    if let Some(file) = &args.flame_graph {
        ensure!(HAS_STACKS, "`--flamegraph` works only on Linux on x86-64");
        check_writable("flame graph", file)?;
    }
    let directory = tempfile::Builder::new()
        .prefix("flyball-profile-")
        .permissions(Permissions::from_mode(OWNER_ONLY))
        .tempdir()?;
    let streams = accept_stacks(directory.path());
    cargo.env(DIRECTORY_VARIABLE, directory.path());
    // The user's own settings come later, and so prevail.
    cargo.args(symbol_settings(args)?).args(args.for_cargo());

    let mut stacks = Vec::new();
    let status = supervise::run(cargo, || {
        stacks.extend(streams.try_iter());
        show(directory.path(), &stacks, args);
    })?;
    stacks.extend(streams.try_iter());
    let ended = Instant::now();
    while !stacks.iter().all(Stacks::has_ended) && ended.elapsed() < LAST_STACKS_PATIENCE {
        thread::sleep(NAP);
    }
    let has_shown = show(directory.path(), &stacks, args);
    // Cargo has said why it failed.
    if !has_shown && status.code() != Some(crate::FAILURE.into()) {
        report::warning("there is no profile, since no Flyball runtime reported");
    }
    drop(directory);
    supervise::end_like(status)
}

/// A long run must not be lost to a mistyped path.
pub(super) fn check_writable(what: &str, file: &Path) -> Result<()> {
    let directory = file.parent().map(|it| Path::new(".").join(it));
    if file.is_dir() || !directory.is_some_and(|it| it.is_dir()) {
        let cause = format_args!("the {what} cannot be written to {file:?}");
        return Err(report::problem(
            cause,
            "name a file in a directory that exists",
        ));
    }
    Ok(())
}

/// Has an optimised build keep what names its functions, inlined ones included, and their lines.
pub fn symbol_settings(args: &CargoArgs) -> Result<Vec<String>> {
    let chosen = args.values("--profile")?.pop();
    let profile = chosen.map_or("release".into(), |it| it.display().to_string());
    let settings = ["debug='limited'", "strip='none'"].into_iter();
    let settings = settings.filter(|_| HAS_STACKS && profile != "dev");
    Ok(settings
        .map(|it| format!("--config=profile.{profile}.{it}"))
        .collect())
}

fn accept_stacks(directory: &Path) -> Receiver<Stacks> {
    let (sender, streams) = mpsc::channel();
    match UnixListener::bind(directory.join(STACKS_SOCKET)) {
        Ok(listener) => drop(thread::spawn(move || {
            let clients = listener.incoming().map_while(Result::ok);
            let follow = |client| Stacks::follow(client, None, &SymbolFiles::default());
            (clients.flat_map(follow)).try_for_each(|stacks| sender.send(stacks).ok())
        })),
        Err(error) => report::warning(format_args!("no stacks are taken: {error}")),
    }
    streams
}

/// Gives what was asked for, and returns whether any process reported. A failure here must not
/// hide the program's exit status.
fn show(directory: &Path, stacks: &[Stacks], args: &CargoArgs) -> bool {
    let readings = collect(directory).unwrap_or_else(|error| {
        report::error(&error);
        Vec::new()
    });
    let (mut profiles, mut all_samples) = (String::new(), Vec::new());
    for reading in &readings {
        let own = stacks.iter().filter(|it| it.pid == reading.pid);
        let samples = Vec::from_iter(own.flat_map(Stacks::so_far));
        profiles += &describe(reading, &samples);
        all_samples.extend(samples);
    }
    if let Some(file) = args.flame_graph.as_ref().filter(|_| !readings.is_empty()) {
        match stacks::draw(&all_samples, file) {
            Ok(()) => report::status("Wrote", file.display()),
            Err(error) => report::error(&error),
        }
    }
    if args.profile_tasks {
        _ = write!(std::io::stderr(), "{profiles}");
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

pub(super) fn describe(reading: &Reading, samples: &[Sample]) -> String {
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
            "No task was polled.",
        ),
        section(
            Grid::new(headings("name, location"), largest_first(by_name)),
            "",
        ),
        section(routes::grid(&reading.routes, reading.uptime), ""),
        stacks::functions(samples)
            .lines(usize::MAX, MOST_FUNCTION_LINES)
            .join("\n"),
        section(Grid::of_asides(reading), ""),
        section(reading.ungoverned.grid(reading.uptime), ""),
        section(Grid::of_stalls(reading), "No poll stalled."),
        section(Grid::of_rules(reading), ""),
        local_polls::advice(reading).unwrap_or_default(),
        (routes::rule_for_worst(reading).or_else(|| advice::rule_for_worst(reading)))
            .unwrap_or_default(),
    ];
    sections.retain(|section| !section.is_empty());
    format!("\n{}\n", sections.join("\n\n"))
}
