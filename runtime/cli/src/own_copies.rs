//! Flyball's crates, where a project has them from a source of its own.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use cargo_metadata::semver::VersionReq;
use fs_err as fs;

use crate::addition::Addition;
use crate::lockfile::Locked;
use crate::packages::FLYBALL_VERSION;
use crate::project::MANIFEST;
use crate::report::problem;
use crate::survey::Survey;

#[derive(Default)]
pub struct OwnCopies {
    /// With the source that the lock file gives: a registry, or Git.
    remote: Vec<(&'static str, String)>,
    local: Vec<(&'static str, PathBuf)>,
    /// Whether the project names the local ones by an absolute path.
    is_absolute: bool,
}

impl OwnCopies {
    /// Those that stand in for some of the crates that `survey` offered.
    pub fn find(survey: &Survey, root: &Path) -> Result<Self> {
        let mut own = Self::default();
        let mut by_path = Vec::new();
        for name in survey.offered.iter().map(|stored| stored.package.name) {
            let Some(copy) = survey
                .tree
                .named(name)
                .into_iter()
                .find(|copy| !copy.is_bundled())
            else {
                continue;
            };
            ensure_compatible(copy)?;
            match &copy.source {
                Some(source) => own.remote.push((name, source.repr.clone())),
                None => by_path.push((name, &copy.version)),
            }
        }
        if by_path.is_empty() {
            return Ok(own);
        }

        // A lock file does not hold paths.
        let mut packages = survey.overlay.packages()?;
        packages.retain(|package| package.source.is_none());
        for (name, version) in by_path {
            let package = packages
                .iter()
                .find(|found| found.name == name && found.version == *version);
            let directory = package.and_then(|package| package.manifest_path.parent());
            let directory = directory.with_context(|| format!("Cargo lost sight of {name}"))?;
            own.local.push((name, directory.into()));
        }
        let manifests = packages.into_iter().map(|found| found.manifest_path.into());
        for manifest in manifests.chain([root.join(MANIFEST)]) {
            let text = fs::read_to_string(manifest)?;
            let mut directories = own.local.iter().map(|(_, path)| path.to_string_lossy());
            own.is_absolute |= directories.any(|directory| text.contains(&*directory));
        }
        Ok(own)
    }

    pub fn has(&self, name: &str) -> bool {
        self.remote.iter().any(|(own, _)| *own == name)
            || self.local.iter().any(|(own, _)| *own == name)
    }

    /// The patches that lead to them. One from a registry needs none. With a `base`, a path is
    /// relative to it unless the project's own is absolute, so that a clone finds both or neither.
    pub fn patches(&self, registry: &str, base: Option<&Path>) -> Vec<Addition> {
        let base = base.filter(|_| !self.is_absolute);
        let local = self.local.iter().map(|(name, path)| {
            let relative = base.and_then(|base| pathdiff::diff_paths(path, base));
            Addition::path_patch(registry, name, relative.as_ref().unwrap_or(path))
        });
        let remote = self.remote.iter();
        let git = remote.filter_map(|(name, source)| Addition::git_patch(registry, name, source));
        local.chain(git).collect()
    }
}

fn ensure_compatible(copy: &Locked) -> Result<()> {
    ensure!(
        VersionReq::parse(FLYBALL_VERSION)?.matches(&copy.version),
        problem(
            format_args!(
                "the project has {}, but this is cargo-flyball {FLYBALL_VERSION}",
                copy.describe()
            ),
            "install the cargo-flyball of that version, or change the dependency",
        )
    );
    Ok(())
}
