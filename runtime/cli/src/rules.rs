//! `run --rules FILE`. The program reads the file; this only tells it where.

use std::path::{self, Path};
use std::process::Command;

use anyhow::Result;

use crate::report::problem;

const VARIABLE: &str = "FLYBALL_RULES";

/// A mistyped name is caught here, which saves waiting for the build.
pub fn pass(file: &Path, cargo: &mut Command) -> Result<()> {
    if !file.is_file() {
        return Err(problem(
            format_args!("there is no rules file at {file:?}"),
            "`cargo flyball run --profile-tasks` ends with one to start from",
        ));
    }
    cargo.env(VARIABLE, path::absolute(file)?);
    Ok(())
}
