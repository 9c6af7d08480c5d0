//! Calls of Cargo.
//!
//! All of them run in the user's directory, whichever manifest they name, because that directory
//! decides the toolchain and the configuration.

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};
use cargo_metadata::{Metadata, MetadataCommand};

use crate::args::CargoArgs;

/// Cargo, with the user's options that bear on how dependencies resolve.
pub struct Cargo {
    options: Vec<OsString>,
}

impl Cargo {
    pub fn new(args: &CargoArgs) -> Self {
        let settings = args
            .config
            .iter()
            .flat_map(|setting| ["--config".into(), setting.clone()]);
        let offline = args.offline.then(|| "--offline".into());
        Self {
            options: settings.chain(offline).collect(),
        }
    }

    pub fn command(&self, subcommand: &str, manifest: &Path) -> Command {
        let mut command = program();
        command
            .arg(subcommand)
            .arg("--manifest-path")
            .arg(manifest)
            .args(&self.options);
        command
    }

    /// Returns what the subcommand printed. Its diagnostics are shown only if it fails.
    pub fn query(&self, subcommand: &str, manifest: &Path, args: &[&str]) -> Result<String> {
        let mut command = self.command(subcommand, manifest);
        let output = command.args(["--color", "never"]).args(args).output();
        let output = output.context("could not start cargo")?;
        if !output.status.success() {
            let log = String::from_utf8_lossy(&output.stderr);
            // Progress and warnings come first, and are about our preparation.
            let error = log.split_once("error: ").map_or(&*log, |(_, error)| error);
            bail!("{}", error.trim_end());
        }
        Ok(String::from_utf8(output.stdout)?)
    }

    pub fn metadata(&self, manifest: &Path, args: &[&str]) -> Result<Metadata> {
        let args = [&["--format-version", "1"], args].concat();
        Ok(MetadataCommand::parse(
            self.query("metadata", manifest, &args)?,
        )?)
    }

    /// Brings the lock file up to date as a build would. Unlike `update` and `metadata`, `tree`
    /// needs no network once a build has worked.
    pub fn resolve(&self, manifest: &Path, args: &[&str]) -> Result<()> {
        self.query("tree", manifest, &[&["--depth", "0"], args].concat())
            .map(drop)
    }
}

/// The Cargo that started us, so that `cargo +toolchain flyball` keeps its toolchain.
pub fn program() -> Command {
    Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()))
}

pub fn home() -> Result<PathBuf> {
    let home = env::var_os("CARGO_HOME")
        .filter(|home| !home.is_empty())
        .map(PathBuf::from);
    home.or_else(|| Some(env::home_dir()?.join(".cargo")))
        .context("found no home directory; set CARGO_HOME")
}
