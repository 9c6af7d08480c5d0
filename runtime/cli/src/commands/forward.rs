//! `run`, `build`, `test`, `bench` and `check`: Cargo's own commands, in a mirror of the project.

use std::ffi::OsString;
use std::process::{Command, ExitCode};

use anyhow::{Context, Result};

use crate::args::{CargoArgs, Until};
use crate::cache::Cache;
use crate::mirror::Mirror;
use crate::project::Project;
use crate::whole_tree::{self, Plan};
use crate::{cargo, observe, patch, unstable};

#[derive(Clone, Copy, PartialEq)]
pub enum Action {
    Run,
    Build,
    Test,
    Bench,
    Check,
}

impl Action {
    fn name(self) -> &'static str {
        match self {
            Self::Run => "run",
            Self::Build => "build",
            Self::Test => "test",
            Self::Bench => "bench",
            Self::Check => "check",
        }
    }
}

pub fn execute(action: Action, args: impl Iterator<Item = OsString>) -> Result<ExitCode> {
    let until = if action == Action::Run {
        Until::Operand
    } else {
        Until::Separator
    };
    let args = CargoArgs::parse(args, until)?;
    if args.help {
        return hand_over(cargo::program().args([action.name(), "--help"]));
    }
    if action != Action::Run {
        args.refuse_profile()?;
    }
    let project = Project::find(&args)?;
    let mirror = patched_mirror(&project)?;
    let command = |action: Action| {
        let mut command = mirror.command(&project, action.name());
        command
            .args(args.locked.then_some("--locked"))
            .args(&args.other);
        command
    };
    let mut requested = command(action);
    requested.args(&args.trailing);

    if let Some(origin) = unstable::origin(&project.config) {
        let only_compiles = matches!(action, Action::Build | Action::Check) || args.has("--no-run");
        if only_compiles {
            return unstable::try_build(&mut requested, &origin).map(|()| ExitCode::SUCCESS);
        } else if action == Action::Run {
            unstable::try_build(&mut command(Action::Build), &origin)?;
        } else if !args.has("--doc") {
            // Cargo cannot compile documentation tests without running them.
            unstable::try_build(command(action).arg("--no-run"), &origin)?;
        }
    }
    if args.profile_tasks {
        return observe::profile(&mut requested);
    }
    hand_over(&mut requested)
}

fn patched_mirror(project: &Project) -> Result<Mirror> {
    let cache = Cache::open(&project.root)?;
    let (manifest, lock) = (&project.manifest, project.lock.as_deref());
    if patch::strip(manifest)? == *manifest {
        Plan::new(project, &cache, manifest, lock)?.mirror(project, &cache, manifest)
    } else {
        whole_tree::checked_mirror(project, &cache, manifest, lock)
    }
}

/// Becomes Cargo, so that signals and the exit status need no relaying.
#[cfg(unix)]
fn hand_over(cargo: &mut Command) -> Result<ExitCode> {
    Err(std::os::unix::process::CommandExt::exec(cargo)).context("could not start cargo")
}

#[cfg(not(unix))]
fn hand_over(cargo: &mut Command) -> Result<ExitCode> {
    let status = cargo.status().context("could not start cargo")?;
    // An `ExitCode` holds only a byte.
    std::process::exit(status.code().unwrap_or(crate::FAILURE.into()))
}
