//! Works out the patches that put a project's whole dependency tree on Flyball.
//!
//! First a survey resolves the project with tokio left alone, to learn which release it uses and
//! whether it has Flyball's crates from a source of its own. Those take the place of the bundled
//! ones, so that the build has one copy of each.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use cargo_metadata::semver::{Version, VersionReq};
use fs_err as fs;
use toml_edit::DocumentMut;

use crate::bundle::{self, FLYBALL, FLYBALL_TOKIO};
use crate::cache::{Cache, Stored};
use crate::files;
use crate::lockfile::{Locked, Lockfile};
use crate::mirror::Mirror;
use crate::packages::{self, BUNDLED, FLYBALL_VERSION, Package, REAL_TOKIO, TOKIO};
use crate::patch::{self, Patch};
use crate::project::{LOCK_FILE, MANIFEST, Project};
use crate::report::{self, problem};

/// A project's switch to Flyball.
pub struct Plan {
    /// The packages that we supply.
    supplied: Vec<Stored>,
    /// Patches that lead to the project's own copies of Flyball's crates.
    own: Vec<Patch>,
    /// The project's lock file, brought up to date.
    lock: String,
}

impl Plan {
    /// `manifest` and `lock` are the project's as they are without Flyball's patches.
    pub fn new(
        project: &Project,
        cache: &Cache,
        manifest: &str,
        lock: Option<&str>,
    ) -> Result<Self> {
        let mut candidates = Vec::new();
        for name in unpatched_crates(project, manifest)? {
            candidates.extend(cache.store([Package::bundled(name)?])?);
        }
        // With these patches, a dependency on a version of Flyball needs no published one.
        let offered: Vec<_> = candidates
            .iter()
            .map(|stored| Patch::path(stored.package.name, &stored.path))
            .collect();
        let survey = resolve(
            project,
            cache,
            "survey",
            &patch::apply(manifest, &offered)?,
            lock,
        )?;
        let lock = survey.lock()?;
        let tree: Lockfile = lock.parse()?;

        let version = tokio_version(&tree)?;
        let release = tokio_release(project, cache, version, &lock)?;
        let supplied = cache
            .store(Package::tokio_on_flyball(&release, version)?)?
            .into();
        let mut plan = Self {
            supplied,
            own: Vec::new(),
            lock,
        };

        for candidate in candidates {
            let name = candidate.package.name;
            let (bundled, own): (Vec<_>, Vec<_>) = tree
                .named(name)
                .into_iter()
                .partition(|copy| is_bundled(copy));
            // The patched tokio depends on all the others.
            if name == FLYBALL_TOKIO && bundled.is_empty() {
                continue;
            }
            match own.first() {
                Some(copy) => plan.own.extend(patch_to(name, copy, project, &survey)?),
                None => plan.supplied.push(candidate),
            }
        }
        Ok(plan)
    }

    pub fn packages(&self) -> impl Iterator<Item = &Package> {
        self.supplied.iter().map(|stored| &stored.package)
    }

    /// The patches, for packages that lie in `directory`, or else in the cache.
    pub fn patches(&self, directory: Option<&Path>) -> Vec<Patch> {
        let supplied = self
            .supplied
            .iter()
            .filter(|stored| stored.package.name != REAL_TOKIO);
        let supplied = supplied.map(|Stored { package, path }| match directory {
            Some(directory) => Patch::path(package.name, &directory.join(package.name)),
            None => Patch::path(package.name, path),
        });
        supplied.chain(self.own.iter().cloned()).collect()
    }

    /// A mirror of the project with the patches in force.
    pub fn mirror(&self, project: &Project, cache: &Cache, manifest: &str) -> Result<Mirror> {
        let manifest = patch::apply(manifest, &self.patches(None))?;
        checked_mirror(project, cache, &manifest, Some(&self.lock))
    }
}

/// A mirror for a `manifest` that has the patches. Cargo only warns if it passes one over, and
/// takes two copies of a crate without a word, so the outcome is checked.
pub fn checked_mirror(
    project: &Project,
    cache: &Cache,
    manifest: &str,
    lock: Option<&str>,
) -> Result<Mirror> {
    let mirror = resolve(project, cache, "build", manifest, lock)?;
    let tree: Lockfile = mirror.lock()?.parse()?;
    let readopt = "in an adopted project, then run `cargo flyball adopt` again";

    let supported = packages::supported_tokio()?;
    let escaped = |copy: &&Locked| copy.source.is_some() && supported.matches(&copy.version);
    if let Some(copy) = tree.named(TOKIO).into_iter().find(escaped) {
        return Err(problem(
            format_args!(
                "Cargo chose tokio {} over the patch that puts it on Flyball",
                copy.version
            ),
            "run `cargo flyball adopt` again if the project is adopted, or else `cargo update tokio`",
        ));
    }
    if let [first, second, ..] = tree.named(FLYBALL)[..] {
        return Err(problem(
            format_args!(
                "the build would have two runtimes: {} and {}",
                first.describe(),
                second.describe()
            ),
            format_args!(
                "depend on flyball {FLYBALL_VERSION}, from one source throughout; {readopt}"
            ),
        ));
    }
    Ok(mirror)
}

/// Resolves `manifest` in the project's mirror of this name.
pub fn resolve(
    project: &Project,
    cache: &Cache,
    name: &str,
    manifest: &str,
    lock: Option<&str>,
) -> Result<Mirror> {
    let mirror = Mirror::new(&cache.directory(name), project)?;
    mirror.load(manifest, lock)?;
    project
        .cargo
        .resolve(&mirror.manifest(), &[])
        .map_err(|error| mirror.translate(error))?;
    Ok(mirror)
}

/// Those of Flyball's crates that are ours to patch. It is an error if tokio is not.
fn unpatched_crates(project: &Project, manifest: &str) -> Result<Vec<&'static str>> {
    let manifest: DocumentMut = manifest.parse()?;
    let manifest_path = project.manifest_path().display().to_string();
    if manifest.contains_key("replace") {
        return Err(problem(
            format_args!(
                "{manifest_path} has a [replace] table, beside which Cargo allows no patch"
            ),
            "move its entries to [patch.crates-io], leaving out any for tokio",
        ));
    }
    let layers = project
        .config
        .layers
        .iter()
        .map(|layer| (&layer.origin, &layer.settings));
    let documents: Vec<_> = layers.chain([(&manifest_path, &manifest)]).collect();
    let patched_in = |name| {
        documents
            .iter()
            .find(|(_, document)| patch::is_patched(document, name))
    };
    if let Some((origin, _)) = patched_in(TOKIO) {
        return Err(problem(
            format_args!(
                "tokio is already patched in {origin}, and Cargo allows it only one patch"
            ),
            "remove that entry from [patch.crates-io]",
        ));
    }
    Ok(bundle::crates()
        .filter(|name| patched_in(name).is_none())
        .collect())
}

/// The release of tokio to replace.
fn tokio_version(tree: &Lockfile) -> Result<&Version> {
    let supported = packages::supported_tokio()?;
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
    let (usable, others): (Vec<&Locked>, Vec<_>) = copies
        .iter()
        .partition(|copy| supported.matches(&copy.version));
    match (usable.first(), others.last()) {
        (Some(tokio), _) => {
            for Locked { version, .. } in others {
                report::warning(format_args!(
                    "tasks on tokio {version}, which is also in the tree, stay off Flyball; \
                     `cargo tree -i tokio@{version}` shows what uses it"
                ));
            }
            Ok(&tokio.version)
        }
        (None, Some(Locked { version, .. })) => Err(problem(
            format_args!("tokio {version} is not supported: Flyball needs tokio {supported}"),
            format_args!(
                "run `cargo update tokio@{version}`; if a requirement holds it back, \
                 `cargo tree -i tokio@{version}` shows whose"
            ),
        )),
        (None, None) => Err(problem(
            "there is no tokio in this project's dependency tree, so there is nothing to replace",
            "use plain `cargo`, or add tokio with `cargo add tokio --features full`",
        )),
    }
}

/// The directory with that release's source. Cargo is asked, through a package that depends on
/// nothing else, since it may have to download it, or take it from a vendored source.
fn tokio_release(
    project: &Project,
    cache: &Cache,
    version: &Version,
    lock: &str,
) -> Result<PathBuf> {
    let probe = cache.directory("probe");
    fs::create_dir_all(&probe)?;
    let manifest = format!(
        "package = {{ name = 'cargo-flyball-probe', edition = '2021' }}\n\
         lib.path = 'unused.rs'\n\
         dependencies.tokio = '={version}'\n\
         [workspace]\n"
    );
    files::set(&probe.join(MANIFEST), Some(&manifest))?;
    // A locked release needs no look at the index, and may have been yanked.
    files::set(&probe.join(LOCK_FILE), Some(lock))?;
    let packages = project.cargo.metadata(&probe.join(MANIFEST), &[])?.packages;
    let tokio = packages.into_iter().find(|package| package.name == TOKIO);
    Ok(tokio
        .context("Cargo did not fetch tokio")?
        .manifest_path
        .with_file_name("")
        .into())
}

fn is_bundled(copy: &Locked) -> bool {
    copy.source.is_none() && copy.version.build.as_str() == BUNDLED
}

/// The patch that leads to the project's own `copy`. One from a registry needs none.
fn patch_to(
    name: &'static str,
    copy: &Locked,
    project: &Project,
    survey: &Mirror,
) -> Result<Option<Patch>> {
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
    if let Some(source) = &copy.source {
        return Ok(Patch::git(name, &source.repr));
    }
    // A lock file does not hold paths.
    let packages = project
        .cargo
        .metadata(&survey.manifest(), &["--all-features"])?
        .packages;
    let package = packages
        .iter()
        .find(|found| found.name == name && found.version == copy.version);
    let manifest = &package
        .with_context(|| format!("Cargo lost sight of {name}"))?
        .manifest_path;
    let directory = manifest.parent().unwrap_or(manifest);
    Ok(Some(Patch::path(
        name,
        &survey.as_written(directory.as_std_path()),
    )))
}
