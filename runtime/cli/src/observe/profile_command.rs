//! `profile`: takes a profile of a running process, or shows a stored one.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use signal_hook::consts::{SIGINT, SIGTERM};

use super::options::{FLAME_GRAPH, Options, SAVE, SECONDS, SYMBOLS};
use super::process::{ENDED, Process};
use super::profile::{check_writable, describe};
use super::reading::Reading;
use super::stacks::{self, SymbolFiles};
use super::stored::{self, Profile, Saved};
use crate::report::{self, problem};

const USAGE: &str = "\
Shows which tasks and functions use the CPU in a program on Flyball.

Usage: cargo flyball profile PID [OPTIONS]     Watch a running process, as its own user
       cargo flyball profile PATH [OPTIONS]    Show a file from --save, or what a program
                                               wrote to FLYBALL_PROFILE_DIR

Options:
  --seconds N            How long to watch; Ctrl-C ends it sooner [default: 10]
  --save FILE            Also store the profile, to be shown later or on another machine;
                         with -, it goes to standard output in place of the tables
  --flamegraph FILE.svg  Also draw time by group, task and stack
  --symbols PATH         The symbol file of a stripped binary, or a directory that has it";

const ADVICE: &str = "`profile` takes a process id or a path; see `cargo flyball profile --help`";

/// A container may have nowhere to write, and no `tar` with which to copy a file out.
const STANDARD_OUTPUT: &str = "-";

/// Some 300 samples of each busy thread, which gives a function's share to a few points.
const DEFAULT_LENGTH: Duration = Duration::from_secs(10);

/// A process that ends meanwhile has its profile up to the last reading.
const BETWEEN_READINGS: Duration = Duration::from_secs(1);

/// How long a Ctrl-C may go unnoticed.
const NAP: Duration = Duration::from_millis(20);

pub fn execute(args: impl Iterator<Item = OsString>) -> Result<ExitCode> {
    let options = Options::parse(args, &[SECONDS, SAVE, FLAME_GRAPH, SYMBOLS], ADVICE)?;
    if options.help {
        writeln!(io::stdout(), "{USAGE}")?;
        return Ok(ExitCode::SUCCESS);
    }
    let Some(operand) = &options.operand else {
        return Err(problem("there is nothing to profile", ADVICE));
    };
    let outputs = [
        ("profile", &options.save),
        ("flame graph", &options.flame_graph),
    ];
    for (what, file) in outputs {
        file.iter().try_for_each(|it| check_writable(what, it))?;
    }
    let files = SymbolFiles::new(&options.symbols)?;
    // Whatever fails to be written, the rest of a profile that cannot be taken again is given.
    let (mut written, mut in_place_of_tables) = (Vec::new(), None);
    let profiles = match options.pid() {
        Some(pid) => {
            let saved = watch(pid, options.length.unwrap_or(DEFAULT_LENGTH), &files)?;
            let json = serde_json::to_string(&saved)?;
            match &options.save {
                Some(file) if file == Path::new(STANDARD_OUTPUT) => in_place_of_tables = Some(json),
                Some(file) => written.push((file, fs_err::write(file, json).map_err(Into::into))),
                None => {}
            }
            vec![saved.open()?]
        }
        None if options.length.is_some() || options.save.is_some() => {
            let cause = format_args!("`{SECONDS}` and `{SAVE}` are for a running process");
            return Err(problem(cause, ADVICE));
        }
        None => stored::load(Path::new(operand), &files)?,
    };
    let (mut text, mut all_samples) = (String::new(), Vec::new());
    for Profile { reading, stacks } in profiles {
        let samples = stacks.named(&files);
        text += &describe(&reading, &samples);
        all_samples.extend(samples);
    }
    let draw = |file| (file, stacks::draw(&all_samples, Path::new(file)));
    written.extend(options.flame_graph.as_ref().map(draw));
    let printed = in_place_of_tables.as_deref().unwrap_or(text.trim_start());
    write!(io::stdout(), "{printed}")?;
    for (file, outcome) in written {
        outcome?;
        report::status("Wrote", file.display());
    }
    Ok(ExitCode::SUCCESS)
}

fn watch(pid: u32, length: Duration, files: &SymbolFiles) -> Result<Saved> {
    let mut process = Process::attach(pid)?;
    let earlier = process.report()?.context(ENDED)?;
    let (first, stacks) = (Reading::parse(&earlier)?, process.stacks(files)?);
    let is_told_to_end = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&is_told_to_end))?;
    }
    report::status(
        "Profiling",
        format_args!("{} for {length:?}", first.title()),
    );
    let (start, mut latest) = (Instant::now(), None);
    // A process that is asked again too soon repeats its report.
    while !is_told_to_end.load(Relaxed) && (start.elapsed() < length || latest.is_none()) {
        let pause = length.saturating_sub(start.elapsed());
        let next = Instant::now() + pause.clamp(NAP, BETWEEN_READINGS);
        while Instant::now() < next && !is_told_to_end.load(Relaxed) {
            thread::sleep(NAP);
        }
        match process.report().and_then(|it| it.context(ENDED)) {
            Ok(report) => latest = Some(report).filter(|it| *it != earlier),
            Err(error) if latest.is_none() => return Err(error),
            Err(error) => {
                report::warning(format_args!("the profile is cut short: {error}"));
                break;
            }
        }
    }
    let latest = latest.context("the profile was ended before it had any figures")?;
    let stacks = stacks.map(|it| it.unwound()).unwrap_or_default();
    Saved::new(&earlier, &latest, stacks.save(files))
}
