//! A stand-in for the workspace, with a root manifest and a lock file of its own.
//!
//! A patch changes `Cargo.lock`, and stable Cargo cannot keep that file elsewhere. Restoring it
//! afterwards would not survive a kill, and other tools would see it meanwhile. So Cargo is given
//! another root, in which everything else is a symbolic link to the original. The root's ancestors
//! are mirrored likewise, which keeps paths such as `../proto` working.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::path::{Component, Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use fs_err as fs;

use crate::files;
use crate::project::{LOCK_FILE, MANIFEST, Project};
use crate::report::problem;

pub struct Mirror {
    /// Stands for the root of the file system.
    base: PathBuf,
    /// Stands for the root of the workspace.
    root: PathBuf,
    /// A copy of the lock file that the mirror's own started from.
    seed: PathBuf,
}

impl Mirror {
    /// Creates the mirror in `directory`, or brings it up to date.
    pub fn new(directory: &Path, project: &Project) -> Result<Self> {
        let base = directory.join("tree");
        let root = rebase(&base, &project.root);
        fs::create_dir_all(&root)?;

        let mut entries = entries_of(&project.root);
        // Cargo may be about to create it, and tests may write there.
        if project.target_dir.parent() == Some(&project.root) {
            entries.extend(project.target_dir.file_name().map(OsStr::to_owned));
        }
        link(
            &project.root,
            entries,
            &root,
            &[MANIFEST.as_ref(), LOCK_FILE.as_ref()],
        )?;
        for child in project.root.ancestors() {
            if let (Some(parent), Some(name)) = (child.parent(), child.file_name()) {
                link(parent, entries_of(parent), &rebase(&base, parent), &[name])?;
            }
        }
        Ok(Self {
            base,
            root,
            seed: directory.join("seed.lock"),
        })
    }

    /// Sets the root manifest, and the lock file to start from. While `lock` stays the same, what
    /// Cargo has added to the mirror's is kept, so versions do not drift between runs.
    pub fn load(&self, manifest: &str, lock: Option<&str>) -> Result<()> {
        files::set(&self.manifest(), Some(manifest))?;
        let own_lock = self.root.join(LOCK_FILE);
        if files::read(&self.seed)?.as_deref() != lock || !own_lock.exists() {
            files::set(&own_lock, lock)?;
            files::set(&self.seed, lock)?;
        }
        Ok(())
    }

    pub fn manifest(&self) -> PathBuf {
        self.root.join(MANIFEST)
    }

    pub fn lock(&self) -> Result<String> {
        Ok(fs::read_to_string(self.root.join(LOCK_FILE))?)
    }

    /// A Cargo command that acts on the mirror, and builds into the project's target directory.
    pub fn command(&self, project: &Project, subcommand: &str) -> Command {
        let manifest = rebase(&self.base, &project.current_manifest);
        let target_dir = toml_edit::Value::from(&*project.target_dir.to_string_lossy());
        let mut command = project.cargo.command(subcommand, &manifest);
        // As a setting, it gives way to the user's `--target-dir`.
        command
            .arg("--config")
            .arg(format!("build.target-dir={target_dir}"));
        command
    }

    /// How the original root manifest would name `path`, which Cargo found from this mirror.
    pub fn as_written(&self, path: &Path) -> PathBuf {
        match pathdiff::diff_paths(path, &self.root) {
            Some(relative) if path.starts_with(&self.base) => relative,
            _ => path.to_owned(),
        }
    }

    /// Puts an error from Cargo in terms of the original.
    pub fn translate(&self, error: anyhow::Error) -> anyhow::Error {
        let message = format!("{error:#}").replace(&*self.base.to_string_lossy(), "");
        // A relative path leads into the mirror and an absolute one does not, so Cargo sees two.
        if message.contains("package collision") {
            return problem(
                message,
                "if these are one package, name it by a relative path throughout",
            );
        }
        anyhow::anyhow!(message)
    }
}

fn rebase(base: &Path, path: &Path) -> PathBuf {
    let names = path
        .components()
        .filter(|part| matches!(part, Component::Normal(_)));
    base.components().chain(names).collect()
}

/// An ancestor that cannot be listed counts as empty.
fn entries_of(directory: &Path) -> BTreeSet<OsString> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries.map(|entry| entry.file_name()).collect()
}

/// Makes `mirrored` hold a link to each of `original`'s entries, apart from the `own` names.
fn link(
    original: &Path,
    mut entries: BTreeSet<OsString>,
    mirrored: &Path,
    own: &[&OsStr],
) -> Result<()> {
    entries.retain(|name| !own.contains(&name.as_os_str()));
    for present in fs::read_dir(mirrored)? {
        let present = present?;
        let name = present.file_name();
        let is_link = present.file_type()?.is_symlink();
        match (is_link, entries.contains(&name)) {
            (true, true) => drop(entries.remove(&name)),
            // The original is gone, or has appeared where a build had left a file.
            (true, false) | (false, true) => files::remove(&present.path())?,
            (false, false) => {}
        }
    }
    for name in entries {
        symlink(original.join(&name), mirrored.join(&name))
            .context("could not mirror the project, which takes symbolic links")?;
    }
    Ok(())
}

#[cfg(unix)]
use fs::os::unix::fs::symlink;

#[cfg(windows)]
fn symlink(original: PathBuf, link: PathBuf) -> std::io::Result<()> {
    if original.is_file() {
        fs::os::windows::fs::symlink_file(original, link)
    } else {
        fs::os::windows::fs::symlink_dir(original, link)
    }
}
