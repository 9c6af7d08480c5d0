//! A lock file and settings that Cargo lays over a project, which it builds where it lies.
//!
//! A patch changes the lock file. Restoring the project's afterwards would not survive a kill, and
//! other tools would see it meanwhile.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use fs_err as fs;
use toml_edit::{DocumentMut, value};

use crate::addition::Addition;
use crate::cache::Cache;
use crate::cargo::{BOOTSTRAP, Cargo};
use crate::config::Config;
use crate::files;
use crate::manifest::{entries, table};
use crate::project::{LOCK_FILE, Project};

const SETTINGS_FILE: &str = "settings.toml";

/// Says what the lock file was made from.
const ORIGIN_FILE: &str = "origin";

/// One less than Cargo gives a build script. Any number would do that a project is unlikely to use.
const CODEGEN_UNITS_APART: i64 = 255;

pub struct Overlay {
    directory: PathBuf,
    manifest: PathBuf,
    /// With the options that put the overlay in force.
    bare: Cargo,
    /// With the user's options too.
    cargo: Cargo,
}

impl Overlay {
    /// Opens the project's overlay of this name, and gives it these settings.
    pub fn new(project: &Project, cache: &Cache, name: &str, more: &[Addition]) -> Result<Self> {
        let directory = cache.directory(name);
        fs::create_dir_all(&directory)?;
        let bare = cache.lock_path.cargo(&directory.join(LOCK_FILE));

        let mut settings = DocumentMut::new();
        if bare.bootstrap {
            confine_bootstrap(&mut settings, &project.config);
        }
        more.iter().for_each(|more| more.apply(&mut settings));
        let settings_file = directory.join(SETTINGS_FILE);
        files::set(&settings_file, Some(&settings.to_string()))?;

        let bare = bare.with([Path::new("--config"), &settings_file]);
        Ok(Self {
            directory,
            manifest: project.manifest_path(),
            cargo: bare.clone().with(&project.cargo.options),
            bare,
        })
    }

    /// An overlay with `lock` brought up to date. While `lock` stays the same, what Cargo has added
    /// to it is kept, so versions do not drift between runs.
    pub fn resolved(self, lock: Option<&str>) -> Result<Self> {
        let origin = lock.unwrap_or_default();
        if !self.is_made_from(origin)? {
            self.set_lock(lock, origin)?;
        }
        self.cargo.resolve(&self.manifest)?;
        Ok(self)
    }

    pub fn lock(&self) -> Result<String> {
        Ok(fs::read_to_string(self.directory.join(LOCK_FILE))?)
    }

    pub fn set_lock(&self, lock: Option<&str>, origin: &str) -> Result<()> {
        let origin_file = self.directory.join(ORIGIN_FILE);
        files::set(&origin_file, None)?;
        files::set(&self.directory.join(LOCK_FILE), lock)?;
        files::set(&origin_file, Some(origin))
    }

    pub fn is_made_from(&self, origin: &str) -> Result<bool> {
        Ok(files::read(&self.directory.join(ORIGIN_FILE))?.as_deref() == Some(origin))
    }

    pub fn is_resolved(&self) -> bool {
        self.cargo.is_resolved(&self.manifest)
    }

    /// Runs `cargo update`.
    pub fn update(&self, args: &[&str]) -> Result<()> {
        self.cargo.query("update", &self.manifest, args).map(drop)
    }

    pub fn packages(&self) -> Result<Vec<cargo_metadata::Package>> {
        let metadata = self.cargo.metadata(&self.manifest, &["--all-features"])?;
        Ok(metadata.packages)
    }

    /// A Cargo command, to which the user's arguments are yet to be added.
    pub fn command(&self, subcommand: &str) -> Command {
        self.bare.command(subcommand)
    }
}

/// The variable is set for the sake of one option, and must unlock nothing else.
fn confine_bootstrap(settings: &mut DocumentMut, config: &Config) {
    for layer in &config.layers {
        for (feature, setting) in entries(layer.settings.get("unstable")) {
            if setting.is_bool() {
                table(settings, &["unstable"])[feature] = value(false);
            }
        }
    }

    // Compilers, build scripts and programs get the user's value. Cargo cannot unset a variable,
    // but an empty one unlocks nothing.
    let users = env::var(BOOTSTRAP);
    if config.get(&["env", BOOTSTRAP]).is_none() {
        let variable = table(settings, &["env", BOOTSTRAP]);
        variable["value"] = value(users.as_deref().unwrap_or_default());
        variable["force"] = value(true);
    }

    // Some build scripts, proc-macro2's among them, run again when the variable appears or goes.
    // A profile that differs gives ours other file names, so that a plain build stays fresh.
    if users.is_err() {
        for profile in ["dev", "release"] {
            table(settings, &["profile", profile, "build-override"])["codegen-units"] =
                value(CODEGEN_UNITS_APART);
        }
    }
}
