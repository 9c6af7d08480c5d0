//! Has Cargo keep a workspace's lock file somewhere else.
//!
//! Recent releases have a setting for that. Earlier ones have it in one of two unstable forms. A
//! Cargo that passes over the setting would write the project's own file, so each form is tried on
//! an empty package first.

use std::env;
use std::ffi::OsString;
use std::path::Path;

use anyhow::Result;
use fs_err as fs;

use crate::cargo::{self, BOOTSTRAP, Cargo};
use crate::files;
use crate::project::{LOCK_FILE, MANIFEST};
use crate::report::problem;

const EMPTY_PACKAGE: &str = "package.name = 'empty'\nlib.path = 'unused.rs'\n[workspace]\n";
const EMPTY_LOCK: &str = "version = 3\n[[package]]\nname = 'empty'\nversion = '0.0.0'\n";

#[derive(Clone, Copy, PartialEq)]
enum Form {
    Setting,
    UnstableSetting,
    UnstableOption,
}

/// The way that works with the user's Cargo.
#[derive(Clone, Copy)]
pub struct LockPath {
    form: Form,
    bootstrap: bool,
}

impl LockPath {
    /// Works in the directory `scratch`.
    pub fn detect(scratch: &Path) -> Result<Self> {
        let (manifest, lock) = (
            scratch.join(MANIFEST),
            scratch.join("other").join(LOCK_FILE),
        );
        fs::create_dir_all(lock.with_file_name(""))?;
        files::set(&manifest, Some(EMPTY_PACKAGE))?;
        files::set(&lock, Some(EMPTY_LOCK))?;

        let release = cargo::about("release")?;
        let takes_unstable =
            release.ends_with("-nightly") || env::var_os(BOOTSTRAP).is_some_and(|set| set == "1");
        [Form::Setting, Form::UnstableSetting, Form::UnstableOption]
            .map(|form| Self {
                form,
                bootstrap: form != Form::Setting && !takes_unstable,
            })
            .into_iter()
            // This command fails unless it finds a lock file, and never writes one.
            .find(|way| way.cargo(&lock).query("pkgid", &manifest, &[]).is_ok())
            .ok_or_else(|| {
                problem(
                    format_args!("Cargo {release} cannot keep a lock file outside the project"),
                    "use Rust 1.85 or later",
                )
            })
    }

    /// A Cargo that reads and writes `lock` in place of the workspace's own.
    pub fn cargo(self, lock: &Path) -> Cargo {
        let quoted = toml_edit::Value::from(&*lock.to_string_lossy());
        let setting = OsString::from(format!("--config=resolver.lockfile-path={quoted}"));
        let options = match self.form {
            Form::Setting => vec![setting],
            Form::UnstableSetting => vec!["-Zlockfile-path".into(), setting],
            Form::UnstableOption => vec![
                "-Zunstable-options".into(),
                "--lockfile-path".into(),
                lock.into(),
            ],
        };
        Cargo {
            options,
            bootstrap: self.bootstrap,
        }
    }
}
