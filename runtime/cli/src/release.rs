//! The source of the tokio that a project's build is based on: a published release, or a fork.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use cargo_metadata::semver::{Version, VersionReq};
use cargo_metadata::{Dependency, Package};
use fs_err as fs;
use toml_edit::{DocumentMut, Item};

use crate::cache::Cache;
use crate::lockfile::{Locked, Lockfile};
use crate::packages::{self, TOKIO};
use crate::project::{LOCK_FILE, MANIFEST, Project};
use crate::report::{self, problem};
use crate::survey::Survey;
use crate::{addition, cargo, files};

/// The latest long-term series of tokio, for a project that pins an older one.
const LONG_TERM: &str = "~1.53";

pub struct Release {
    pub version: Version,
    pub directory: PathBuf,
    pub origin: Origin,
}

#[derive(PartialEq)]
pub enum Origin {
    Registry,
    /// With the repository's URL.
    Git(String),
    Path,
}

impl Release {
    /// The project's tokio, or if that is too old, the nearest release that will do. There is none
    /// for a project without tokio.
    pub fn of(project: &Project, cache: &Cache, survey: &Survey) -> Result<Option<Self>> {
        let Some(locked) = locked_copy(&survey.tree)? else {
            return Ok(None);
        };
        if !locked.is_from_default_registry() {
            return Self::fork(locked, &survey.overlay.packages()?).map(Some);
        }
        let supported = packages::supported_tokio()?;
        if supported.matches(&locked.version) {
            return Self::published(project, cache, &locked.version, Some(&survey.lock)).map(Some);
        }
        // A vendored source may lack the oldest series.
        let nearest = Self::probe(project, cache, &oldest_series(&supported), None)
            .or_else(|_| Self::probe(project, cache, &supported.to_string(), None))?;
        let holds_back = |on: &Dependency| {
            on.name == TOKIO && on.req.matches(&locked.version) && !on.req.matches(&nearest.version)
        };
        let mut fixes = Vec::new();
        for package in survey.overlay.packages()? {
            let pins = package.dependencies.iter().filter(|on| holds_back(on));
            fixes.extend(pins.map(|pin| way_to_raise(project, &package, &pin.req)));
        }
        fixes.sort();
        fixes.dedup();
        if fixes.is_empty() {
            return Ok(Some(nearest));
        }
        Err(too_old(&locked.version, &fixes.join("; "))?)
    }

    /// If `lock` has the release, that needs no look at the index, and it may have been yanked.
    pub fn published(
        project: &Project,
        cache: &Cache,
        version: &Version,
        lock: Option<&str>,
    ) -> Result<Self> {
        Self::probe(project, cache, &format!("={version}"), lock)
    }

    fn fork(locked: &Locked, packages: &[Package]) -> Result<Self> {
        if let Some((user, directory)) = packages.iter().find_map(direct_path_to_tokio) {
            return Err(problem(
                format_args!("{user} depends on tokio by its path, which a patch cannot replace"),
                format_args!(
                    "write `version = \"1\"` in place of that path, and give the root manifest \
                     `tokio.path = '{directory}'` under [patch.crates-io]"
                ),
            ));
        }
        let origin = match (&locked.source, locked.git_url()) {
            (None, _) => Origin::Path,
            (_, Some(url)) => Origin::Git(url.to_owned()),
            (Some(_), None) => {
                return Err(problem(
                    format_args!("the project has {}, a second registry", locked.describe()),
                    "take `registry` off that dependency, and name a mirror under [source]",
                ));
            }
        };
        if !packages::supported_tokio()?.matches(&locked.version) {
            let fix = format!("rebase {} on a supported release", locked.describe());
            return Err(too_old(&locked.version, &fix)?);
        }
        let is_it = |found: &&Package| found.name == TOKIO && found.source == locked.source;
        let package = packages.iter().find(is_it);
        Ok(Self::at(
            package.context("Cargo lost sight of tokio")?,
            origin,
        ))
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
            .metadata(&probe.join(MANIFEST), &this_platform)
            .map_err(|error| project.explain_missing(error))?;
        let tokio = metadata.packages.iter().find(|found| found.name == TOKIO);
        let tokio = tokio.context("Cargo did not fetch tokio")?;
        Ok(Self::at(tokio, Origin::Registry))
    }

    fn at(package: &Package, origin: Origin) -> Self {
        Self {
            version: package.version.clone(),
            directory: package.manifest_path.with_file_name("").into(),
            origin,
        }
    }
}

/// Our patch takes the place of the project's own, which Cargo allows only for one of the same key
/// in the root manifest.
pub fn ensure_patch_can_yield(project: &Project, manifest: &DocumentMut) -> Result<()> {
    let mut layers = project.config.layers.iter();
    if let Some(layer) = layers.find(|layer| addition::is_patched(&layer.settings, TOKIO)) {
        return Err(problem(
            format_args!(
                "tokio is patched in {}, where no patch can follow",
                layer.origin
            ),
            "move that entry to [patch.crates-io] in the root Cargo.toml",
        ));
    }
    for (source, key, _) in addition::patches_of(manifest, TOKIO) {
        let fix = if !addition::is_default_registry(source) {
            "remove that entry: Flyball replaces a tokio from Git as it is"
        } else if key != TOKIO {
            "rename that entry to `tokio`"
        } else {
            continue;
        };
        let cause = format!("tokio is patched as `{key}` for {source}, where no patch can follow");
        return Err(problem(cause, fix));
    }
    Ok(())
}

/// Cargo only warns if it passes over a patch, so the outcome is checked.
pub fn ensure_replaced(tree: &Lockfile) -> Result<()> {
    let escaped = |copy: &&Locked| copy.source.is_some() && is_replaceable(copy);
    match tree.named(TOKIO).into_iter().find(escaped) {
        None => Ok(()),
        Some(copy) => Err(problem(
            format_args!(
                "Cargo chose {} over the patch that puts it on Flyball",
                copy.describe()
            ),
            format_args!(
                "run `cargo flyball adopt` again if the project is adopted, or else see what \
                 requires it with `cargo tree -i tokio@{} --depth 1`",
                copy.version
            ),
        )),
    }
}

/// The copy of tokio that is to serve the whole tree. A fork goes before the published release.
fn locked_copy(tree: &Lockfile) -> Result<Option<&Locked>> {
    let (mut usable, others): (Vec<&Locked>, Vec<_>) =
        (tree.named(TOKIO).into_iter()).partition(|copy| is_replaceable(copy));
    usable.sort_by_key(|copy| copy.is_from_default_registry());
    match usable[..] {
        [] => return Ok(others.last().copied()),
        [first, second, ..] if !second.is_from_default_registry() => {
            return Err(problem(
                format_args!(
                    "the project has two forks: {} and {}",
                    first.describe(),
                    second.describe()
                ),
                "depend on one of them throughout",
            ));
        }
        _ => {}
    }
    for Locked { version, .. } in others {
        report::warning(format_args!(
            "tasks on tokio {version}, which is also in the tree, stay off Flyball; \
             `cargo tree -i tokio@{version}` shows what uses it"
        ));
    }
    Ok(usable.first().copied())
}

fn is_replaceable(tokio: &Locked) -> bool {
    tokio.version.major == 1
}

/// The manifest of `package` and tokio's directory, if the one names the other.
fn direct_path_to_tokio(package: &Package) -> Option<(&str, &str)> {
    let mut on_tokio = package.dependencies.iter().filter(|on| on.name == TOKIO);
    let directory = on_tokio.find_map(|on| on.path.as_ref())?;
    (package.source.is_none()).then_some((package.manifest_path.as_str(), directory.as_str()))
}

fn way_to_raise(project: &Project, package: &Package, requirement: &VersionReq) -> String {
    let Package { name, version, .. } = package;
    if package.source.is_some() {
        return format!("upgrade {name} {version}, which requires tokio {requirement}");
    }
    let root = project.manifest_path();
    let manifest: &Path = match shared_requirement(&project.manifest) {
        Some(shared) if shared == *requirement => &root,
        _ => package.manifest_path.as_ref(),
    };
    format!(
        "in {}, change tokio's \"{requirement}\" to \"1\", or to \"{LONG_TERM}\" for a long-term \
         release",
        manifest.display()
    )
}

/// The requirement for tokio under `[workspace.dependencies]`.
fn shared_requirement(root_manifest: &str) -> Option<VersionReq> {
    let manifest: DocumentMut = root_manifest.parse().ok()?;
    let tokio = manifest.get("workspace")?.get("dependencies")?.get(TOKIO)?;
    let version = tokio.get("version").and_then(Item::as_str);
    version.or(tokio.as_str())?.parse().ok()
}

fn too_old(version: &Version, fix: &str) -> Result<anyhow::Error> {
    let supported = packages::supported_tokio()?;
    let cause = format!("tokio {version} is not supported: Flyball needs tokio {supported}");
    Ok(problem(cause, fix))
}

/// `~1.47` for `^1.47`.
fn oldest_series(supported: &VersionReq) -> String {
    supported.to_string().replace('^', "~")
}
