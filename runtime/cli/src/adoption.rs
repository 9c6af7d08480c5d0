//! The directory that `adopt` adds to a project.
//!
//! Beside the packages it has the lock file from before and from after the adoption. While the
//! project's still equals the second, the first can be put back exactly.

use std::path::PathBuf;

use anyhow::Result;
use fs_err as fs;

use crate::cache::Cache;
use crate::lockfile::Lockfile;
use crate::overlay::Overlay;
use crate::packages::{Package, REAL_TOKIO, TOKIO};
use crate::project::Project;
use crate::report::problem;
use crate::{bundle, files};

pub const DIRECTORY: &str = ".flyball";

const LOCK_BEFORE: &str = "before.lock";
const LOCK_AFTER: &str = "after.lock";

/// It shows that the directory is ours, so it is written first and removed last.
const IGNORE_FILE: &str = ".gitignore";
const IGNORE_RULES: &str = "\
# Written by `cargo flyball adopt`. Commit this directory, and do not edit it:
# `adopt` replaces it and `revert` removes it. No rule from above may hide a file here.
!*
";

pub struct Adoption<'a> {
    project: &'a Project,
    directory: PathBuf,
}

impl<'a> Adoption<'a> {
    pub fn of(project: &'a Project) -> Self {
        Self {
            project,
            directory: project.root.join(DIRECTORY),
        }
    }

    pub fn has_directory(&self) -> bool {
        let rules = fs::read_to_string(self.directory.join(IGNORE_FILE)).unwrap_or_default();
        rules.lines().next() == IGNORE_RULES.lines().next()
    }

    pub fn ensure_directory_is_free(&self) -> Result<()> {
        if self.has_directory() || !self.entries().any(|entry| entry.exists()) {
            return Ok(());
        }
        Err(problem(
            format_args!(
                "{} has files that `adopt` did not write",
                self.directory.display()
            ),
            "move that directory away",
        ))
    }

    /// The lock file from before the adoption, unless the project's has changed since. The inner
    /// `None` is for a project that had none.
    pub fn recorded_lock(&self) -> Result<Option<Option<String>>> {
        let Some(after) = files::read(&self.directory.join(LOCK_AFTER))? else {
            return Ok(None);
        };
        match &self.project.lock {
            None => Ok(Some(None)),
            // Git may have changed the line ends.
            Some(lock) if lock.lines().eq(after.lines()) => {
                Ok(Some(files::read(&self.directory.join(LOCK_BEFORE))?))
            }
            Some(_) => Ok(None),
        }
    }

    /// The project's lock file, resolved for the manifest on disk, which has lost the patches.
    /// Tokio keeps its version if it can.
    pub fn unpatched_lock(&self, cache: &Cache) -> Result<Option<String>> {
        let Some(lock) = &self.project.lock else {
            return Ok(None);
        };
        files::remove(&cache.directory("revert"))?;
        let overlay = Overlay::new(self.project, cache, "revert", &[])?.resolved(Some(lock))?;
        let (adopted, resolved): (Lockfile, Lockfile) = (lock.parse()?, overlay.lock()?.parse()?);
        if let (Some(was), Some(is)) = (
            adopted.named(REAL_TOKIO).last(),
            resolved.named(TOKIO).last(),
        ) && was.version != is.version
        {
            let args = [
                &format!("{TOKIO}@{}", is.version),
                "--precise",
                &was.version.to_string(),
            ];
            // This fails if a dependency has come to need a newer tokio, which then stays.
            let _ = overlay.update(&args);
        }
        Ok(Some(overlay.lock()?))
    }

    pub fn write<'p>(
        &self,
        packages: impl Iterator<Item = &'p Package>,
        lock_before: Option<&str>,
        lock_after: &str,
    ) -> Result<()> {
        self.remove()?;
        fs::create_dir_all(&self.directory)?;
        fs::write(self.directory.join(IGNORE_FILE), IGNORE_RULES)?;
        for package in packages {
            package.write_into(&self.directory)?;
        }
        files::set(&self.directory.join(LOCK_BEFORE), lock_before)?;
        files::set(&self.directory.join(LOCK_AFTER), Some(lock_after))
    }

    /// Removes what [`write`](Self::write) wrote. Anything else in the directory stays.
    pub fn remove(&self) -> Result<()> {
        if self.has_directory() {
            self.entries().try_for_each(|entry| files::remove(&entry))?;
            if fs::read_dir(&self.directory)?.next().is_none() {
                fs::remove_dir(&self.directory)?;
            }
        }
        Ok(())
    }

    fn entries(&self) -> impl Iterator<Item = PathBuf> {
        let others = [TOKIO, REAL_TOKIO, LOCK_BEFORE, LOCK_AFTER, IGNORE_FILE];
        bundle::crates()
            .chain(others)
            .map(|name| self.directory.join(name))
    }
}
