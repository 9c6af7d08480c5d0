//! The user's workspace.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use fs_err as fs;

use crate::args::CargoArgs;
use crate::cargo::Cargo;
use crate::config::Config;
use crate::files;
use crate::report::problem;

pub const MANIFEST: &str = "Cargo.toml";
pub const LOCK_FILE: &str = "Cargo.lock";

pub struct Project {
    /// With the user's options that bear on how dependencies resolve.
    pub cargo: Cargo,
    pub config: Config,
    pub root: PathBuf,
    is_offline: bool,
    /// The text of the root manifest.
    pub manifest: String,
    /// The text of the lock file, if there is one.
    pub lock: Option<String>,
}

impl Project {
    pub fn find(args: &CargoArgs) -> Result<Self> {
        let here = env::current_dir().context("the current directory cannot be read")?;
        let current_manifest = match &args.manifest_path {
            Some(path) => named_manifest(&here.join(path))?,
            None => nearest_manifest(&here)?,
        };
        let cargo = Cargo::default().with(args.for_resolving());
        let located = ["--workspace", "--message-format", "plain"];
        let root_manifest = cargo.query("locate-project", &current_manifest, &located)?;
        let root_manifest = Path::new(root_manifest.trim_end());
        let root = root_manifest.parent().unwrap_or(&here).to_owned();
        let config = Config::load(&args.config)?;
        Ok(Self {
            cargo,
            is_offline: args.offline || config.is_offline(),
            config,
            manifest: fs::read_to_string(root.join(MANIFEST))?,
            lock: files::read(&root.join(LOCK_FILE))?,
            root,
        })
    }

    pub fn manifest_path(&self) -> PathBuf {
        self.root.join(MANIFEST)
    }

    /// Adds the way out to Cargo's `error` about a package that only Flyball needs.
    pub fn explain_missing(&self, error: anyhow::Error) -> anyhow::Error {
        let fix = if let Some(directory) = self.config.vendor_directory() {
            format!(
                "the vendored sources must have Flyball's dependencies too; with a network, run \
                 `cargo flyball vendor {directory}` in place of `cargo vendor`"
            )
        } else if self.is_offline {
            "Cargo's cache must have Flyball's dependencies too; with a network, run \
             `cargo flyball fetch`"
                .to_owned()
        } else {
            "if a manifest pins the package that is named above, relax that requirement".to_owned()
        };
        problem(
            format_args!("Flyball's dependencies cannot be added to this project: {error:#}"),
            fix,
        )
    }

    /// Gives a new lock file the line ends of the project's.
    pub fn in_style_of_lock(&self, lock: &str) -> String {
        let eol = files::line_end(self.lock.as_deref().unwrap_or_default());
        lock.lines().flat_map(|line| [line, eol]).collect()
    }
}

fn named_manifest(path: &Path) -> Result<PathBuf> {
    match path.parent() {
        Some(directory) if path.is_file() && path.ends_with(MANIFEST) => {
            Ok(files::canonical(directory)?.join(MANIFEST))
        }
        _ => Err(problem(
            format_args!("there is no Cargo project at {}", path.display()),
            "give `--manifest-path` the path of a Cargo.toml",
        )),
    }
}

fn nearest_manifest(here: &Path) -> Result<PathBuf> {
    let mut candidates = here.ancestors().map(|directory| directory.join(MANIFEST));
    candidates
        .find(|manifest| manifest.is_file())
        .ok_or_else(|| {
            problem(
                format_args!(
                    "there is no Cargo project here: no Cargo.toml in or above {}",
                    here.display()
                ),
                "run this inside a project that uses tokio, or pass `--manifest-path`",
            )
        })
}
