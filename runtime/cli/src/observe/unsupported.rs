//! Stands in for `observe` where there are no Unix sockets or signals.

use std::ffi::OsString;
use std::process::{Command, ExitCode};

use anyhow::{Result, bail};

use crate::args::CargoArgs;

pub fn profile(_cargo: &mut Command, _args: &CargoArgs) -> Result<ExitCode> {
    bail!("`--profile-tasks` and `--flamegraph` work only on Unix")
}

pub fn symbol_settings(_args: &CargoArgs) -> Result<Vec<String>> {
    Ok(Vec::new())
}

pub fn top(_args: impl Iterator<Item = OsString>) -> Result<ExitCode> {
    bail!("`top` works only on Unix")
}

pub fn profile_command(_args: impl Iterator<Item = OsString>) -> Result<ExitCode> {
    bail!("`profile` works only on Unix")
}
