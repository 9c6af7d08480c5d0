//! The directory that `adopt` adds to a project, with the packages that its patches point to.
//!
//! Beside the packages it has the lock file from before and from after the adoption. While the
//! project's still equals the second, the first can be put back exactly.

use std::path::PathBuf;

use anyhow::Result;
use cargo_metadata::semver::Version;
use fs_err as fs;
use toml_edit::DocumentMut;

use crate::cache::Cache;
use crate::lockfile::Lockfile;
use crate::overlay::Overlay;
use crate::packages::{Package, REAL_TOKIO, TOKIO};
use crate::project::Project;
use crate::release::Release;
use crate::report::{self, problem};
use crate::survey::Survey;
use crate::{addition, bundle, files, lints};

pub const DIRECTORY: &str = ".flyball";

const LOCK_BEFORE: &str = "before.lock";
const LOCK_AFTER: &str = "after.lock";

/// The versions of tokio and Flyball in a generated directory, a line each. It is written last.
const VERSIONS_FILE: &str = "versions";

/// It shows that the directory is ours, so it is written first and removed last.
const IGNORE_FILE: &str = ".gitignore";
const SIGNATURE: &str = "# Written by `cargo flyball adopt`.";

/// How the directory gets into a clone of the project.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// Git ignores it, and [`Adoption::regenerate`] writes it again.
    Generated,
    /// It is committed.
    Vendored,
}

impl Kind {
    fn ignore_rules(self) -> String {
        let rest = match self {
            Self::Generated => "Do not edit it: `cargo flyball fetch` writes it again.\n*",
            Self::Vendored => {
                "Commit this directory, and do not edit it:\n\
                 # `adopt` replaces it and `revert` removes it. \
                 No rule from above may hide a file here.\n!*"
            }
        };
        format!("{SIGNATURE} {rest}\n")
    }
}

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

    /// Whether the root manifest has the patches.
    pub fn is_in_force(&self) -> Result<bool> {
        Ok(addition::strip(&self.project.manifest)? != self.project.manifest)
    }

    /// The kind of the directory, if there is one that `adopt` wrote.
    pub fn kind(&self) -> Option<Kind> {
        let rules = fs::read_to_string(self.directory.join(IGNORE_FILE)).ok()?;
        let kind = match rules.lines().last()? {
            "*" => Kind::Generated,
            _ => Kind::Vendored,
        };
        rules.starts_with(SIGNATURE).then_some(kind)
    }

    pub fn ensure_directory_is_free(&self) -> Result<()> {
        if self.kind().is_some() || !self.entries().any(|entry| entry.exists()) {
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

    /// The release of tokio that a generated directory is made from. Its patch names the version.
    pub fn generated_tokio(&self) -> Option<Version> {
        let manifest: DocumentMut = self.project.manifest.parse().ok()?;
        let (_, _, patch) = addition::patches_of(&manifest, TOKIO).next()?;
        let is_ours = patch.get("path")?.as_str()? == format!("{DIRECTORY}/{TOKIO}");
        let version = patch.get("version")?.as_str()?.strip_prefix('=')?;
        version.parse().ok().filter(|_| is_ours)
    }

    /// Flyball's crates in the directory, by name and path.
    pub fn crates(&self) -> impl Iterator<Item = (&'static str, PathBuf)> {
        let all = bundle::crates().map(|name| (name, self.directory.join(name)));
        all.filter(|(_, path)| path.exists())
    }

    /// Writes a generated directory again if it is missing, as in a fresh clone, or is not the one
    /// that the manifest and the lock file name. Neither of those changes.
    pub fn regenerate(&self, cache: &Cache) -> Result<()> {
        let Some(tokio) = self.generated_tokio() else {
            return Ok(());
        };
        let manifest: DocumentMut = self.project.manifest.parse()?;
        let names: Vec<_> = (bundle::crates())
            .filter(|name| is_patched_to_directory(&manifest, name))
            .collect();
        let tree: Lockfile = self.project.lock.as_deref().unwrap_or_default().parse()?;
        let locked = tree.packages().iter().find(|package| package.is_bundled());
        let flyball = locked.map_or_else(bundle::version, |locked| locked.version.to_string());

        let on_disk = files::read(&self.directory.join(VERSIONS_FILE))?;
        if on_disk == Some(versions(&tokio, &flyball))
            && names.iter().all(|name| self.directory.join(name).exists())
        {
            return Ok(());
        }
        if flyball != bundle::version() {
            return Err(problem(
                format_args!(
                    "Cargo.lock has Flyball {flyball}, but this cargo-flyball carries {}",
                    bundle::version()
                ),
                "install cargo-flyball from the commit that the project adopted, \
                 or move the project to this one with `cargo flyball adopt`",
            ));
        }
        self.ensure_directory_is_free()?;
        let silence = lints::silence(&self.project.config);
        let pin = tree.pin_of_published(TOKIO, &tokio);
        let release = Release::published(self.project, cache, &tokio, pin.as_deref())?;
        let mut packages = Vec::from(Package::tokio_on_flyball(&release.directory, &silence)?);
        for name in names {
            packages.push(Package::bundled(name, &silence)?);
        }
        self.write(Kind::Generated, packages.iter(), &tokio)?;
        report::status("Generated", self.directory.display());
        Ok(())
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

    pub fn record_locks(&self, before: Option<&str>, after: &str) -> Result<()> {
        files::set(&self.directory.join(LOCK_BEFORE), before)?;
        files::set(&self.directory.join(LOCK_AFTER), Some(after))
    }

    /// The project's lock file, resolved for `manifest`, which has lost the patches and is on disk.
    /// Tokio keeps its version if it can.
    pub fn unpatched_lock(&self, cache: &Cache, manifest: &str) -> Result<Option<String>> {
        let Some(lock) = &self.project.lock else {
            return Ok(None);
        };
        let needed = Survey::new(self.project, cache, &manifest.parse()?, Some(lock))?.needed;
        files::remove(&cache.directory("revert"))?;
        let overlay = Overlay::new(self.project, cache, "revert", &needed)?.resolved(Some(lock))?;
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
        kind: Kind,
        packages: impl Iterator<Item = &'p Package>,
        tokio: &Version,
    ) -> Result<()> {
        self.remove()?;
        fs::create_dir_all(&self.directory)?;
        fs::write(self.directory.join(IGNORE_FILE), kind.ignore_rules())?;
        for package in packages {
            package.write_into(&self.directory)?;
        }
        let versions = (kind == Kind::Generated).then(|| versions(tokio, &bundle::version()));
        files::set(&self.directory.join(VERSIONS_FILE), versions.as_deref())
    }

    /// Removes what `adopt` wrote. Anything else in the directory stays.
    pub fn remove(&self) -> Result<()> {
        if self.kind().is_some() {
            self.entries().try_for_each(|entry| files::remove(&entry))?;
            if fs::read_dir(&self.directory)?.next().is_none() {
                fs::remove_dir(&self.directory)?;
            }
        }
        Ok(())
    }

    /// In the order in which they are removed.
    fn entries(&self) -> impl Iterator<Item = PathBuf> {
        let packages = bundle::crates().chain([TOKIO, REAL_TOKIO]);
        ([VERSIONS_FILE].into_iter())
            .chain(packages)
            .chain([LOCK_BEFORE, LOCK_AFTER, IGNORE_FILE])
            .map(|name| self.directory.join(name))
    }
}

fn versions(tokio: &Version, flyball: &str) -> String {
    format!("tokio {tokio}\nflyball {flyball}\n")
}

fn is_patched_to_directory(manifest: &DocumentMut, package: &str) -> bool {
    let wanted = format!("{DIRECTORY}/{package}");
    addition::patches_of(manifest, package)
        .any(|(_, _, patch)| patch.get("path").and_then(|path| path.as_str()) == Some(&wanted))
}
