//! Stands in for `observe` where there are no Unix sockets or signals.

use std::ffi::OsString;
use std::process::{Command, ExitCode};

use anyhow::{Result, bail};

pub fn profile(_cargo: &mut Command) -> Result<ExitCode> {
    bail!("`--profile-tasks` works only on Unix")
}

pub fn top(_args: impl Iterator<Item = OsString>) -> Result<ExitCode> {
    bail!("`top` works only on Unix")
}
