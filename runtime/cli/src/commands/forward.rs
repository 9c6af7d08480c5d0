//! Cargo's own commands, aliases and plugins, with the patches in force for those that build.

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;

use super::{SEE_HELP, own_files, plugin, vendor};
use crate::adoption::Adoption;
use crate::args::{self, CargoArgs, Until};
use crate::cache::Cache;
use crate::cargo::{self, hand_over};
use crate::config::Config;
use crate::overlay::Overlay;
use crate::project::{MANIFEST, Project};
use crate::report::{self, problem};
use crate::survey::SURVEY;
use crate::whole_tree::{self, Plan};
use crate::{files, observe, rules};

/// Cargo's commands that build or show the dependency tree.
const ON_FLYBALL: [&str; 14] = [
    "bench", "build", "check", "doc", "fetch", "fix", "install", "metadata", "pkgid", "run",
    "rustc", "rustdoc", "test", "tree",
];

const SHORT_NAMES: [(&str, &str); 5] = [
    ("b", "build"),
    ("c", "check"),
    ("d", "doc"),
    ("r", "run"),
    ("t", "test"),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Caller {
    User,
    /// It takes us for Cargo. So what has nothing to do with Flyball is not refused.
    Plugin,
}

/// `args` are as they would be for `cargo`.
pub fn execute(mut args: Vec<OsString>, caller: Caller) -> Result<ExitCode> {
    let Some(name) = expand_aliases(&mut args)? else {
        return hand_over(cargo::program().args(args));
    };
    if ON_FLYBALL.contains(&name.as_str()) {
        on_flyball(&name, args, caller)
    } else if own_files::COMMANDS.contains(&name.as_str()) {
        own_files::execute(&name, args)
    } else if name == "vendor" {
        vendor::execute(args)
    } else if let Some(program) = plugin::find(&name) {
        hand_over(plugin::command(&program)?.arg(name).args(args))
    } else if caller == Caller::Plugin || cargo::has_command(&name)? {
        hand_over(cargo::program().arg(name).args(args))
    } else {
        Err(problem(
            format_args!("`{name}` is not a command of cargo flyball, or of cargo"),
            SEE_HELP,
        ))
    }
}

/// Returns the command that `args` stand for, and leaves its arguments.
fn expand_aliases(args: &mut Vec<OsString>) -> Result<Option<String>> {
    let mut expanded = Vec::new();
    while let Some(name) = args::take_subcommand(args) {
        if ON_FLYBALL.contains(&name.as_str()) || expanded.contains(&name) {
            return Ok(Some(name));
        }
        let short = SHORT_NAMES.iter().find(|(short, _)| *short == name);
        let alias = Config::load(&[])?.alias(&name);
        match alias.or(short.map(|&(_, long)| vec![long.to_owned()])) {
            Some(words) => drop(args.splice(..0, words.into_iter().map(OsString::from))),
            None => return Ok(Some(name)),
        }
        expanded.push(name);
    }
    Ok(None)
}

fn on_flyball(name: &str, raw: Vec<OsString>, caller: Caller) -> Result<ExitCode> {
    let plain = || hand_over(cargo::program().arg(name).args(&raw));
    let until = match name {
        "run" => Until::Operand,
        _ => Until::Separator,
    };
    let mut args = CargoArgs::parse(raw.iter().cloned(), until)?;
    if args.help || (name == "metadata" && args.has("--no-deps")) {
        return plain();
    }
    if name != "run" {
        args.refuse_run_options()?;
    }
    let for_cargo = args.for_cargo();
    if name == "install" {
        match args.values("--path")?.pop() {
            Some(path) => args.manifest_path = Some(Path::new(&path).join(MANIFEST)),
            None if caller == Caller::Plugin => return plain(),
            None => {
                return Err(problem(
                    "`install` can only put a package on Flyball whose source is at hand",
                    "get its source, and use `cargo flyball install --path DIRECTORY`",
                ));
            }
        }
    }

    let mut command = match overlay(name, &args)? {
        Some(overlay) => overlay.command(name),
        None if caller == Caller::Plugin => return plain(),
        None => return Err(whole_tree::no_tokio()),
    };
    if let Some(file) = &args.rules {
        rules::pass(file, &mut command)?;
    }
    if args.profile_tasks || args.flame_graph.is_some() {
        return observe::profile(&mut command, &args);
    }
    if matches!(name, "run" | "build") && is_for_top() {
        command.args(observe::symbol_settings(&args)?);
    }
    hand_over(command.args(for_cargo))
}

fn is_for_top() -> bool {
    std::env::var("FLYBALL_INSPECT").is_ok_and(|value| matches!(&*value, "1" | "true"))
}

/// There is none for a project without tokio.
fn overlay(name: &str, args: &CargoArgs) -> Result<Option<Overlay>> {
    let project = &Project::find(args)?;
    let cache = Cache::open(&project.root)?;
    if args.locked {
        own_files::ensure_locked(project, &cache)?;
    }
    let adoption = Adoption::of(project);
    if adoption.is_in_force()? {
        adoption.regenerate(&cache)?;
        return whole_tree::adopted_overlay(project, &cache).map(Some);
    }
    // Cargo then takes the latest of everything, and would pass over the patch of an older tokio.
    let ignores_lock = name == "install" && !args.locked;
    if ignores_lock {
        files::remove(&cache.directory(SURVEY))?;
    }
    let lock = project.lock.as_deref().filter(|_| !ignores_lock);
    let Some(plan) = Plan::new(project, &cache, &project.manifest, lock)? else {
        return Ok(None);
    };
    // The patched tokio steps aside on wasm too, but Cargo's first resolver would still give it
    // the features that it needs elsewhere, which do not compile there.
    if is_only_for_wasm(args, &project.config)? {
        report::warning("a build for wasm stays on tokio's executor");
        return plan.unpatched(&cache).map(Some);
    }
    plan.overlay(&cache, "for this build").map(Some)
}

fn is_only_for_wasm(args: &CargoArgs, config: &Config) -> Result<bool> {
    let mut targets = args.values("--target")?;
    if targets.is_empty() {
        targets.extend(config.targets().into_iter().map(OsString::from));
    }
    let is_wasm = |target: &OsString| target.as_encoded_bytes().starts_with(b"wasm");
    Ok(!targets.is_empty() && targets.iter().all(is_wasm))
}
