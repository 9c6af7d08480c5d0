//! Works out the patches that put a project's whole dependency tree on Flyball.
//!
//! First a survey resolves the project with tokio left alone, to learn which release it uses and
//! whether it has Flyball's crates from a source of its own. Those take the place of the bundled
//! ones, so that the build has one copy of each.

use std::path::Path;

use anyhow::Result;
use cargo_metadata::semver::Version;
use toml_edit::DocumentMut;

use crate::addition::{self, Addition};
use crate::bundle::{self, FLYBALL, FLYBALL_TOKIO};
use crate::cache::{Cache, Stored};
use crate::lockfile::Lockfile;
use crate::overlay::Overlay;
use crate::own_copies::{self, OwnCopies};
use crate::packages::{FLYBALL_VERSION, Package, REAL_TOKIO, TOKIO};
use crate::project::Project;
use crate::release::{self, Release};
use crate::report::{self, problem};
use crate::{cargo, fit, lints, profiles};

/// The name of the survey's overlay, which keeps its versions from run to run.
pub const SURVEY: &str = "survey";

/// A project's switch to Flyball.
pub struct Plan<'a> {
    project: &'a Project,
    /// The root manifest, without Flyball's patches.
    manifest: DocumentMut,
    /// The packages that we supply.
    supplied: Vec<Stored>,
    own: OwnCopies,
    tokio: Version,
    /// The project's lock file, brought up to date.
    lock: String,
}

impl<'a> Plan<'a> {
    /// `manifest` and `lock` are the project's as they are without Flyball's patches, and Cargo
    /// must find that manifest on disk. There is no plan for a project without tokio.
    pub fn new(
        project: &'a Project,
        cache: &Cache,
        manifest: &str,
        lock: Option<&str>,
    ) -> Result<Option<Self>> {
        let manifest = manifest.parse()?;
        let silence = lints::silence(&project.config);
        let mut candidates = Vec::new();
        for name in unpatched_crates(project, &manifest)? {
            candidates.extend(cache.store([Package::bundled(name, &silence)?])?);
        }
        let offered = offer(project, candidates.iter());
        let survey = Overlay::new(project, cache, SURVEY, &offered)?.resolved(lock)?;
        let lock = survey.lock()?;
        let tree: Lockfile = lock.parse()?;

        let Some(locked) = release::locked_version(&tree)? else {
            return Ok(None);
        };
        let release = Release::fetch(project, cache, locked, &lock)
            .map_err(|error| explain_missing(project, error))?;
        let own = OwnCopies::find(&candidates, &tree, &survey, &project.root)?;
        candidates.retain(|Stored { package, .. }| {
            // The patched tokio depends on all the others.
            let is_used = package.name != FLYBALL_TOKIO
                || tree.named(FLYBALL_TOKIO).iter().any(own_copies::is_bundled);
            is_used && !own.has(package.name)
        });
        let tokio = cache.store(Package::tokio_on_flyball(&release, &silence)?)?;
        Ok(Some(Self {
            project,
            manifest,
            supplied: tokio.into_iter().chain(candidates).collect(),
            own,
            tokio: release.version,
            lock,
        }))
    }

    /// An overlay that leaves tokio alone.
    pub fn unpatched(&self, cache: &Cache) -> Result<Overlay> {
        let tree: Lockfile = self.lock.parse()?;
        let is_used = |name| tree.named(name).iter().any(own_copies::is_bundled);
        let used = self.supplied.iter().filter(|it| is_used(it.package.name));
        Overlay::new(self.project, cache, "unpatched", &offer(self.project, used))?
            .resolved(Some(&self.lock))
    }

    pub fn packages(&self) -> impl Iterator<Item = &Package> {
        self.supplied.iter().map(|stored| &stored.package)
    }

    /// What the root manifest needs, if the packages lie in its `directory`.
    pub fn for_manifest(&self, directory: &Path) -> Vec<Addition> {
        let registry = addition::registry_key([&self.manifest]);
        self.additions(&registry, Some(directory))
    }

    /// An overlay with the patches in force. It reports the versions that had to move, `purpose`.
    pub fn overlay(&self, cache: &Cache, purpose: &str) -> Result<Overlay> {
        let project = self.project;
        let registry = addition::registry_key(project.config.documents());
        let mut additions = self.additions(&registry, None);
        let build = Overlay::new(project, cache, "build", &additions)?;
        // Another toolchain may need other versions.
        let origin = cargo::about("release")? + &self.lock;
        if !(build.is_made_from(&origin)? && build.is_resolved()) {
            // The project may pin a toolchain that the latest of Flyball's dependencies refuse.
            let policy = [("incompatible-rust-versions", "fallback")];
            additions.push(Addition::new(&["resolver"], policy.into_iter().collect()));
            let trial = Overlay::new(project, cache, "trial", &additions)?;
            let lock = fit::fit(&trial, &self.lock, &self.tokio)
                .map_err(|error| explain_missing(project, error))?;
            check(&lock.parse()?)?;
            build.set_lock(Some(&lock), &origin)?;
        }

        let before: Lockfile = self.lock.parse()?;
        let moves = before.moves_to(&build.lock()?.parse()?);
        if !moves.is_empty() {
            let moves: Vec<_> = moves.iter().map(ToString::to_string).collect();
            report::status("Moving", format_args!("{} {purpose}", moves.join(", ")));
        }
        Ok(build)
    }

    /// The packages lie in the project's `directory`, or else in the cache.
    fn additions(&self, registry: &str, directory: Option<&Path>) -> Vec<Addition> {
        let supplied = self
            .supplied
            .iter()
            .filter(|stored| stored.package.name != REAL_TOKIO)
            .map(|Stored { package, path }| {
                let within = directory.map(|directory| directory.join(package.name));
                Addition::path_patch(registry, package.name, within.as_ref().unwrap_or(path))
            });
        let base = directory.map(|_| &*self.project.root);
        let documents = self.project.config.documents().chain([&self.manifest]);
        supplied
            .chain(self.own.patches(registry, base))
            .chain(profiles::like_tokios(documents))
            .collect()
    }
}

/// An overlay for a project whose manifest has the patches.
pub fn adopted_overlay(project: &Project, cache: &Cache) -> Result<Overlay> {
    let overlay =
        Overlay::new(project, cache, "adopted", &[])?.resolved(project.lock.as_deref())?;
    check(&overlay.lock()?.parse()?)?;
    Ok(overlay)
}

pub fn no_tokio() -> anyhow::Error {
    problem(
        "there is no tokio in this project's dependency tree, so there is nothing to replace",
        "use plain `cargo`, or add tokio with `cargo add tokio --features full`",
    )
}

/// With these patches, a dependency on a version of Flyball needs no published one.
fn offer<'a>(project: &Project, crates: impl Iterator<Item = &'a Stored>) -> Vec<Addition> {
    let registry = addition::registry_key(project.config.documents());
    crates
        .map(|stored| Addition::path_patch(&registry, stored.package.name, &stored.path))
        .collect()
}

fn check(tree: &Lockfile) -> Result<()> {
    release::ensure_replaced(tree)?;
    // Cargo takes two copies of a crate without a word.
    if let [first, second, ..] = tree.named(FLYBALL)[..] {
        return Err(problem(
            format_args!(
                "the build would have two runtimes: {} and {}",
                first.describe(),
                second.describe()
            ),
            format_args!(
                "depend on flyball {FLYBALL_VERSION}, from one source throughout; \
                 in an adopted project, then run `cargo flyball adopt` again"
            ),
        ));
    }
    Ok(())
}

/// Adds the way out to Cargo's `error` about a package that only Flyball needs.
fn explain_missing(project: &Project, error: anyhow::Error) -> anyhow::Error {
    let fix = if let Some(directory) = project.config.vendor_directory() {
        format!(
            "the vendored sources must have Flyball's dependencies too; with a network, run \
             `cargo flyball vendor {directory}` in place of `cargo vendor`"
        )
    } else if project.is_offline {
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

/// Those of Flyball's crates that are ours to patch. It is an error if tokio is not.
fn unpatched_crates(project: &Project, manifest: &DocumentMut) -> Result<Vec<&'static str>> {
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
    let documents: Vec<_> = layers.chain([(&manifest_path, manifest)]).collect();
    let patched_in = |name| {
        documents
            .iter()
            .find(|(_, document)| addition::is_patched(document, name))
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
