//! Calls of Cargo.
//!
//! All of them run in the user's directory, whichever manifest they name, because that directory
//! decides the toolchain and the configuration.

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

use anyhow::{Context, Result, bail};
use cargo_metadata::{Metadata, MetadataCommand};

/// Lets a stable Cargo or compiler take unstable options.
pub const BOOTSTRAP: &str = "RUSTC_BOOTSTRAP";

/// Cargo, with options that go on every call.
#[derive(Clone, Default)]
pub struct Cargo {
    pub options: Vec<OsString>,
    /// Whether some of the options take [`BOOTSTRAP`].
    pub bootstrap: bool,
}

impl Cargo {
    pub fn with(mut self, options: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        self.options.extend(options.into_iter().map(Into::into));
        self
    }

    pub fn command(&self, subcommand: &str) -> Command {
        let mut command = program();
        command.arg(subcommand).args(&self.options);
        if self.bootstrap {
            command.env(BOOTSTRAP, "1");
        }
        command
    }

    /// Returns what the subcommand printed. Its diagnostics are shown only if it fails.
    pub fn query(&self, subcommand: &str, manifest: &Path, args: &[&str]) -> Result<String> {
        let mut command = self.command(subcommand);
        command.arg("--manifest-path").arg(manifest);
        output(command.args(["--color", "never"]).args(args))
    }

    pub fn metadata(&self, manifest: &Path, args: &[&str]) -> Result<Metadata> {
        let args = [&["--format-version", "1"], args].concat();
        Ok(MetadataCommand::parse(
            self.query("metadata", manifest, &args)?,
        )?)
    }

    /// Whether a build would leave the lock file as it is. This takes no network.
    pub fn is_resolved(&self, manifest: &Path) -> bool {
        self.query("update", manifest, &["--workspace", "--frozen"])
            .is_ok()
    }

    /// Brings the lock file up to date as a build would, but downloads no package.
    pub fn resolve(&self, manifest: &Path) -> Result<()> {
        if !self.is_resolved(manifest) {
            self.query("update", manifest, &["--workspace"])?;
        }
        Ok(())
    }
}

/// The Cargo that started us, so that `cargo +toolchain flyball` keeps its toolchain.
pub fn program() -> Command {
    Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()))
}

/// A line of `cargo --version --verbose`, such as `host`.
pub fn about(field: &str) -> Result<String> {
    let report = output(program().arg("-vV"))?;
    let value = report
        .lines()
        .find_map(|line| line.strip_prefix(field)?.strip_prefix(": "));
    Ok(value
        .with_context(|| format!("Cargo does not tell its {field}"))?
        .to_owned())
}

pub fn has_command(name: &str) -> Result<bool> {
    let list = output(program().args(["--list", "--color", "never"]))?;
    Ok(list
        .lines()
        .any(|line| line.split_whitespace().next() == Some(name)))
}

pub fn home() -> Result<PathBuf> {
    let home = env::var_os("CARGO_HOME")
        .filter(|home| !home.is_empty())
        .map(PathBuf::from);
    home.or_else(|| Some(env::home_dir()?.join(".cargo")))
        .context("found no home directory; set CARGO_HOME")
}

/// Becomes the command, so that signals and the exit status need no relaying.
pub fn hand_over(command: &mut Command) -> Result<ExitCode> {
    #[cfg(unix)]
    let error = std::os::unix::process::CommandExt::exec(command);
    #[cfg(not(unix))]
    let error = match command.status() {
        // An `ExitCode` holds only a byte.
        Ok(status) => std::process::exit(status.code().unwrap_or(crate::FAILURE.into())),
        Err(error) => error,
    };
    Err(error).context(format!(
        "could not start {}",
        command.get_program().display()
    ))
}

fn output(cargo: &mut Command) -> Result<String> {
    let output = cargo.output().context("could not start cargo")?;
    if !output.status.success() {
        let log = String::from_utf8_lossy(&output.stderr);
        // Progress and warnings come first, and are about our preparation.
        let error = log.split_once("error: ").map_or(&*log, |(_, error)| error);
        bail!("{}", error.trim_end());
    }
    Ok(String::from_utf8(output.stdout)?)
}
