//! The subcommands. Each has a module here, an arm in [`dispatch`] and a line in [`USAGE`].

mod adopt;
mod forward;
mod own_files;
pub mod plugin;
mod revert;
mod vendor;

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;

use crate::args::{CargoArgs, Until};
use crate::packages::FLYBALL_VERSION;
use crate::project::Project;
use crate::report::problem;
use forward::Caller;

const USAGE: &str = "\
Runs a tokio project's whole dependency tree on the Flyball async runtime.

Usage: cargo flyball <COMMAND> [ARGUMENTS]

Commands that leave the project's files as they are, and take cargo's arguments:
  run, build, test, bench, check, doc, tree, metadata, fetch, install --path
  clippy, nextest, and any other alias or subcommand that builds through cargo

Vendoring:
  vendor   `cargo vendor`, with Flyball's dependencies too

Cargo's commands that edit the project, which here can find the unpublished `flyball` crate:
  add, remove, update, generate-lockfile, package

Commands that edit the project, and take --manifest-path, --config and --offline:
  adopt           Make plain `cargo` build on Flyball; a fresh clone then needs `fetch` once
  adopt --vendor  The same, with Flyball's and tokio's sources to commit, so a clone needs nothing
  revert          Undo `adopt`

Commands that show who is using the CPU, and steer it:
  run --profile-tasks  Print poll time by task and function, and a rule, at exit or on Ctrl-C
  run --flamegraph FILE.svg
                       Draw poll time by group, task and stack
  run --rules FILE     Put tasks in groups with weights and limits, and follow the file's edits

Commands for a deployed program, which need no toolchain or source; each has its own --help:
  top PID       Show live who is using the CPU in a running process
  profile PID   Watch a running process, and print its profile
  profile PATH  Print a stored profile

Options:
  -h, --help     Print this help
  -V, --version  Print the version
  --licenses     Print the notices of this program's dependencies

Environment, which a program reads when it builds its runtime:
  FLYBALL_CPU_QUOTA        The quota that paces long polls: auto, off or cores [default: auto]
  FLYBALL_INSPECT          0 forbids `top` and `profile` to attach; 1 has a thread wait for them
  FLYBALL_PREEMPT          Which long work makes way for other tasks: off, polls (default) or all
  FLYBALL_PROFILE_DIR      A directory in which the program keeps a profile, for `profile PATH`
  FLYBALL_ROUND            The time in which every busy task gets a turn [default: 1ms]
  FLYBALL_RULES            A rules file, as for `run --rules`
  FLYBALL_STALL_THRESHOLD  How long a poll may run before it is reported [default: 10ms]
  TOKIO_WORKER_THREADS     The number of workers [default: one for each core]

Environment of this command:
  CARGO_FLYBALL_HOME       Where generated files are kept [default: $CARGO_HOME/flyball]";

const SEE_HELP: &str = "see `cargo flyball --help`";

pub fn dispatch(args: impl Iterator<Item = OsString>) -> Result<ExitCode> {
    let mut args = args.collect::<Vec<_>>().into_iter();
    let command = args.next().unwrap_or_else(|| "help".into());
    match &*command.to_string_lossy() {
        "top" => crate::observe::top(args),
        "adopt" => {
            let (vendor, rest): (Vec<_>, Vec<_>) = args.partition(|arg| arg == adopt::VENDOR);
            let adopt = |project: &Project| adopt::execute(project, !vendor.is_empty());
            edit(adopt, rest.into_iter())
        }
        "profile" => crate::observe::profile_command(args),
        "revert" => edit(revert::execute, args),
        "help" | "--help" | "-h" => print(USAGE),
        "--version" | "-V" => print(&format!(
            "cargo-flyball {FLYBALL_VERSION} (flyball {})",
            crate::bundle::version()
        )),
        "--licenses" => print(include_str!("../../NOTICES.md")),
        plugin::AS_CARGO => forward::execute(args.collect(), Caller::Plugin),
        _ => forward::execute([&[command], args.as_slice()].concat(), Caller::User),
    }
}

fn edit(
    command: impl FnOnce(&Project) -> Result<()>,
    args: impl Iterator<Item = OsString>,
) -> Result<ExitCode> {
    let args = CargoArgs::parse(args, Until::Separator)?;
    if args.help {
        return print(USAGE);
    }
    args.refuse_run_options()?;
    if let Some(extra) = args.other.iter().chain(&args.trailing).next() {
        return Err(problem(
            format_args!("unexpected argument `{}`", extra.display()),
            SEE_HELP,
        ));
    }
    if args.locked {
        return Err(problem(
            "this command has to change Cargo.lock",
            "leave out `--locked` and `--frozen`",
        ));
    }
    command(&Project::find(&args)?)?;
    Ok(ExitCode::SUCCESS)
}

fn print(text: &str) -> Result<ExitCode> {
    use std::io::Write;
    writeln!(std::io::stdout(), "{text}")?;
    Ok(ExitCode::SUCCESS)
}
