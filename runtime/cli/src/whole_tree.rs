//! Works out the patches that put a project's whole dependency tree on Flyball.
//!
//! Where the [`Survey`] finds that the project has Flyball's crates from a source of its own, those
//! take the place of the bundled ones, so that the build has one copy of each.

use std::path::Path;

use anyhow::Result;
use toml_edit::DocumentMut;

use crate::addition::{self, Addition};
use crate::bundle::{FLYBALL, FLYBALL_TOKIO};
use crate::cache::{Cache, Stored};
use crate::lockfile::Lockfile;
use crate::overlay::Overlay;
use crate::own_copies::OwnCopies;
use crate::packages::{FLYBALL_VERSION, Package, REAL_TOKIO, TOKIO};
use crate::project::Project;
use crate::release::{self, Origin, Release};
use crate::report::{self, problem};
use crate::survey::Survey;
use crate::{cargo, fit, lints, profiles};

/// A project's switch to Flyball.
pub struct Plan<'a> {
    project: &'a Project,
    /// The root manifest, without Flyball's patches.
    manifest: DocumentMut,
    /// The packages that we supply.
    supplied: Vec<Stored>,
    /// The patches that the project needs even on tokio.
    needed: Vec<Addition>,
    own: OwnCopies,
    pub tokio: Release,
    /// The project's lock file, brought up to date.
    lock: String,
}

/// Where the supplied packages lie.
#[derive(Clone, Copy)]
pub enum Place<'a> {
    Cache,
    /// A directory of the project's, by its relative path, that is committed.
    Vendored(&'a Path),
    /// One that is not, so that it can fall behind the manifest.
    Generated(&'a Path),
}

impl<'a> Plan<'a> {
    /// `manifest` and `lock` are as for [`Survey::new`]. A project without tokio has no plan.
    pub fn new(
        project: &'a Project,
        cache: &Cache,
        manifest: &str,
        lock: Option<&str>,
    ) -> Result<Option<Self>> {
        let manifest = manifest.parse()?;
        release::ensure_patch_can_yield(project, &manifest)?;
        let survey = Survey::new(project, cache, &manifest, lock)?;
        let Some(tokio) = Release::of(project, cache, &survey)? else {
            return Ok(None);
        };
        let own = OwnCopies::find(&survey, &project.root)?;
        let silence = lints::silence(&project.config);
        let tokios = cache.store(Package::tokio_on_flyball(&tokio.directory, &silence)?)?;
        let bundled = survey.offered.into_iter().filter(|Stored { package, .. }| {
            // The patched tokio depends on all the others.
            let is_used = package.name != FLYBALL_TOKIO || survey.tree.has_bundled(FLYBALL_TOKIO);
            is_used && !own.has(package.name)
        });
        Ok(Some(Self {
            project,
            manifest,
            supplied: tokios.into_iter().chain(bundled).collect(),
            needed: survey.needed,
            own,
            tokio,
            lock: survey.lock,
        }))
    }

    /// An overlay that leaves tokio alone.
    pub fn unpatched(&self, cache: &Cache) -> Result<Overlay> {
        Overlay::new(self.project, cache, "unpatched", &self.needed)?.resolved(Some(&self.lock))
    }

    pub fn packages(&self) -> impl Iterator<Item = &Package> {
        self.supplied.iter().map(|stored| &stored.package)
    }

    /// What the root manifest needs.
    pub fn for_manifest(&self, place: Place) -> Vec<Addition> {
        let registry = addition::registry_key([&self.manifest]);
        self.additions(&registry, place)
    }

    /// An overlay with the patches in force. It reports the versions that had to move, `purpose`.
    pub fn overlay(&self, cache: &Cache, purpose: &str) -> Result<Overlay> {
        let project = self.project;
        let registry = addition::registry_key(project.config.documents());
        let mut additions = self.additions(&registry, Place::Cache);
        let build = Overlay::new(project, cache, "build", &additions)?;
        // Another toolchain may need other versions.
        let origin = cargo::about("release")? + &self.lock;
        if !(build.is_made_from(&origin)? && build.is_resolved()) {
            // The project may pin a toolchain that the latest of Flyball's dependencies refuse.
            let policy = [("incompatible-rust-versions", "fallback")];
            additions.push(Addition::new(&["resolver"], policy.into_iter().collect()));
            let trial = Overlay::new(project, cache, "trial", &additions)?;
            let lock = fit::fit(&trial, &self.lock, &self.tokio.version)
                .map_err(|error| project.explain_missing(error))?;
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

    fn additions(&self, registry: &str, place: Place) -> Vec<Addition> {
        let directory = match place {
            Place::Cache => None,
            Place::Vendored(directory) | Place::Generated(directory) => Some(directory),
        };
        let mut supplied = Vec::new();
        for Stored { package, path } in &self.supplied {
            let path = directory.map_or(path.clone(), |directory| directory.join(package.name));
            let patch = Addition::path_patch(registry, package.name, &path);
            match (package.name, place) {
                (REAL_TOKIO, _) => {}
                (TOKIO, Place::Generated(_)) => {
                    supplied.push(patch.of_version(&self.tokio.version))
                }
                _ => supplied.push(patch),
            }
            if let (TOKIO, Origin::Git(url)) = (package.name, &self.tokio.origin) {
                supplied.push(Addition::path_patch(url, TOKIO, &path));
            }
        }
        let base = directory.map(|_| &*self.project.root);
        let documents = self.project.config.documents().chain([&self.manifest]);
        (supplied.into_iter())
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
