//! The release of tokio that a project's build is based on.

use std::path::PathBuf;

use anyhow::{Context, Result};
use cargo_metadata::semver::{Version, VersionReq};
use fs_err as fs;

use crate::cache::Cache;
use crate::lockfile::{Locked, Lockfile};
use crate::packages::{self, TOKIO};
use crate::project::{LOCK_FILE, MANIFEST, Project};
use crate::report::{self, problem};
use crate::{cargo, files};

/// The latest series that the tests have run on. A test holds it to the workspace's lock file.
const TESTED: (u64, u64) = (1, 54);

pub struct Release {
    pub version: Version,
    pub directory: PathBuf,
}

impl Release {
    /// The `locked` release, or if that is too old, the nearest one that will do.
    pub fn fetch(project: &Project, cache: &Cache, locked: &Version, lock: &str) -> Result<Self> {
        let supported = packages::supported_tokio()?;
        let release = if supported.matches(locked) {
            // A locked release needs no look at the index, and may have been yanked.
            Self::probe(project, cache, &format!("={locked}"), Some(lock))?
        } else {
            // A vendored source may lack the oldest series.
            Self::probe(project, cache, &oldest_series(&supported), None)
                .or_else(|_| Self::probe(project, cache, &supported.to_string(), None))?
        };
        if release.is_untested() {
            report::warning(format_args!(
                "tokio {} is newer than {}.{}, the latest that this Flyball was tested with; \
                 what it adds to `runtime`, `task` and `time` is left out",
                release.version, TESTED.0, TESTED.1
            ));
        }
        Ok(release)
    }

    pub fn is_untested(&self) -> bool {
        (self.version.major, self.version.minor) > TESTED
    }

    /// Cargo is asked, through a package that depends on nothing else, since it may have to
    /// download the release, or take it from a vendored source.
    fn probe(project: &Project, cache: &Cache, wanted: &str, lock: Option<&str>) -> Result<Self> {
        let probe = cache.directory("probe");
        fs::create_dir_all(&probe)?;
        let manifest = format!(
            "package = {{ name = 'cargo-flyball-probe', edition = '2021' }}\n\
             lib.path = 'unused.rs'\n\
             dependencies.tokio = '{wanted}'\n\
             [workspace]\n"
        );
        // With no lock to start from, the last run's keeps the choice the same.
        if lock.is_some() || files::read(&probe.join(MANIFEST))?.as_ref() != Some(&manifest) {
            files::set(&probe.join(LOCK_FILE), lock)?;
        }
        files::set(&probe.join(MANIFEST), Some(&manifest))?;
        let this_platform = ["--filter-platform", &cargo::about("host")?];
        let metadata = project
            .cargo
            .metadata(&probe.join(MANIFEST), &this_platform)?;
        let mut packages = metadata.packages.into_iter();
        let tokio = packages.find(|package| package.name == TOKIO);
        let tokio = tokio.context("Cargo did not fetch tokio")?;
        Ok(Self {
            version: tokio.version,
            directory: tokio.manifest_path.with_file_name("").into(),
        })
    }
}

/// The project's tokio 1.x, if it has any tokio at all.
pub fn locked_version(tree: &Lockfile) -> Result<Option<&Version>> {
    let copies = tree.named(TOKIO);
    if let Some(copy) = copies.iter().find(|copy| !copy.is_from_default_registry()) {
        return Err(problem(
            format_args!(
                "the project has {}, which a patch cannot replace",
                copy.describe()
            ),
            "depend on a published release: `tokio = \"1\"`",
        ));
    }
    let (usable, others): (Vec<&Locked>, Vec<_>) =
        copies.iter().partition(|copy| is_replaceable(copy));
    let Some(tokio) = usable.first() else {
        return others
            .last()
            .map_or(Ok(None), |old| Err(too_old(&old.version)?));
    };
    for Locked { version, .. } in others {
        report::warning(format_args!(
            "tasks on tokio {version}, which is also in the tree, stay off Flyball; \
             `cargo tree -i tokio@{version}` shows what uses it"
        ));
    }
    Ok(Some(&tokio.version))
}

/// Cargo only warns if it passes over a patch, so the outcome is checked.
pub fn ensure_replaced(tree: &Lockfile) -> Result<()> {
    let escaped = |copy: &&Locked| copy.source.is_some() && is_replaceable(copy);
    let Some(Locked { version, .. }) = tree.named(TOKIO).into_iter().find(escaped) else {
        return Ok(());
    };
    if !packages::supported_tokio()?.matches(version) {
        return Err(too_old(version)?);
    }
    Err(problem(
        format_args!("Cargo chose tokio {version} over the patch that puts it on Flyball"),
        "run `cargo flyball adopt` again if the project is adopted, or else `cargo update tokio`",
    ))
}

fn is_replaceable(tokio: &Locked) -> bool {
    tokio.version.major == TESTED.0
}

fn too_old(version: &Version) -> Result<anyhow::Error> {
    let supported = packages::supported_tokio()?;
    Ok(problem(
        format_args!(
            "tokio {version} is not supported: Flyball needs tokio {supported}, \
             which a manifest forbids"
        ),
        format_args!(
            "raise that requirement; `cargo tree -i tokio@{version} --depth 1` shows what uses it"
        ),
    ))
}

/// `~1.47` for `^1.47`.
fn oldest_series(supported: &VersionReq) -> String {
    supported.to_string().replace('^', "~")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tested_series_is_the_one_that_the_workspace_locks() {
        let lock = concat!(env!("CARGO_MANIFEST_DIR"), "/../../Cargo.lock");
        let tree: Lockfile = fs::read_to_string(lock).unwrap().parse().unwrap();
        let version = locked_version(&tree).unwrap().unwrap();
        assert_eq!((version.major, version.minor), TESTED);
    }
}
