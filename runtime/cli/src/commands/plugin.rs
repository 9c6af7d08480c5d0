//! Cargo's plugins, such as `clippy` and `nextest`.
//!
//! Each has its own arguments, and calls Cargo as it sees fit. So a plugin is given this program,
//! by the name `cargo`, both in `CARGO` and on the `PATH`.

use std::env::{self, consts::EXE_SUFFIX};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use fs_err as fs;

use crate::{cache, cargo};

/// Our first argument when the others are a plugin's, for Cargo.
pub const AS_CARGO: &str = "--as-cargo";

/// The variables that a plugin gets changed, and where each one's own value is kept meanwhile.
const SAVED: [(&str, &str); 2] = [
    ("CARGO", "CARGO_FLYBALL_SAVED_CARGO"),
    ("PATH", "CARGO_FLYBALL_SAVED_PATH"),
];

pub fn find(name: &str) -> Option<PathBuf> {
    let installed = cargo::home().map(|home| home.join("bin"));
    let directories = search_path().into_iter().chain(installed);
    directories
        .map(|directory| directory.join(format!("cargo-{name}{EXE_SUFFIX}")))
        .find(|program| program.is_file())
}

pub fn command(plugin: &Path) -> Result<Command> {
    let this = env::current_exe()?;
    let built = fs::metadata(&this)?.modified()?;
    let directory = cache::root()?.join("bin");
    let directory = directory.join(cache::digest(&(&this, built)));
    let stand_in = directory.join(format!("cargo{EXE_SUFFIX}"));
    fs::create_dir_all(&directory)?;
    // An earlier run, or one at the same time, may have made it.
    if let Err(error) = link(&this, &stand_in)
        && !stand_in.exists()
    {
        return Err(error.into());
    }

    let mut command = Command::new(plugin);
    for (variable, saved) in SAVED {
        command.env(saved, env::var_os(variable).unwrap_or_default());
    }
    let path = env::join_paths([directory].into_iter().chain(search_path()))?;
    command.env("CARGO", stand_in).env("PATH", path);
    Ok(command)
}

/// If a plugin has called this program as Cargo: the same call, in the user's own environment.
pub fn call_as_cargo() -> Option<Command> {
    let mut args = env::args_os().peekable();
    if Path::new(&args.next()?).file_stem()? != "cargo" || args.peek()? == AS_CARGO {
        return None;
    }
    let mut again = Command::new(env::current_exe().ok()?);
    for (variable, saved) in SAVED {
        match env::var_os(saved).filter(|value| !value.is_empty()) {
            Some(value) => again.env(variable, value),
            None => again.env_remove(variable),
        };
    }
    if let Some(toolchain) = args.next_if(|first| first.as_encoded_bytes().starts_with(b"+")) {
        again.env("RUSTUP_TOOLCHAIN", &toolchain.to_string_lossy()[1..]);
        again.env_remove("CARGO");
    }
    again.arg(AS_CARGO).args(args);
    Some(again)
}

fn search_path() -> Vec<PathBuf> {
    env::split_paths(&env::var_os("PATH").unwrap_or_default()).collect()
}

#[cfg(unix)]
use fs::os::unix::fs::symlink as link;

#[cfg(not(unix))]
fn link(original: &Path, link: &Path) -> std::io::Result<()> {
    fs::hard_link(original, link).or_else(|_| fs::copy(original, link).map(drop))
}
