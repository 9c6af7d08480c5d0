//! Resolves a project with tokio left alone, and with Flyball's bundled crates on offer.
//!
//! That shows which tokio the project uses, which of those crates it depends on, and whether it has
//! any of them from a source of its own.

use anyhow::Result;
use toml_edit::DocumentMut;

use crate::addition::{self, Addition};
use crate::cache::{Cache, Stored};
use crate::lockfile::Lockfile;
use crate::overlay::Overlay;
use crate::packages::Package;
use crate::project::Project;
use crate::report::problem;
use crate::{bundle, lints};

/// The name of the overlay, which keeps its versions from run to run.
pub const SURVEY: &str = "survey";

pub struct Survey {
    pub overlay: Overlay,
    /// Flyball's crates, but for those that the project patches itself.
    pub offered: Vec<Stored>,
    /// The project's lock file, brought up to date.
    pub lock: String,
    pub tree: Lockfile,
    /// The patches without which the project does not resolve, since Flyball is not published.
    pub needed: Vec<Addition>,
}

impl Survey {
    /// `manifest` and `lock` are the project's as they are without Flyball's patches, and Cargo
    /// must find that manifest on disk.
    pub fn new(
        project: &Project,
        cache: &Cache,
        manifest: &DocumentMut,
        lock: Option<&str>,
    ) -> Result<Self> {
        if manifest.contains_key("replace") {
            return Err(problem(
                format_args!(
                    "{} has a [replace] table, beside which Cargo allows no patch",
                    project.manifest_path().display()
                ),
                "move its entries to [patch.crates-io]",
            ));
        }
        let silence = lints::silence(&project.config);
        let mut offered = Vec::new();
        for name in bundle::crates() {
            let mut documents = project.config.documents().chain([manifest]);
            if !documents.any(|document| addition::is_patched(document, name)) {
                offered.extend(cache.store([Package::bundled(name, &silence)?])?);
            }
        }
        let registry = addition::registry_key(project.config.documents());
        let patch = |one: &Stored| Addition::path_patch(&registry, one.package.name, &one.path);
        let patches: Vec<_> = offered.iter().map(patch).collect();
        let overlay = Overlay::new(project, cache, SURVEY, &patches)?.resolved(lock)?;
        let lock = overlay.lock()?;
        let tree: Lockfile = lock.parse()?;
        let is_used = |one: &&Stored| tree.has_bundled(one.package.name);
        Ok(Self {
            needed: offered.iter().filter(is_used).map(patch).collect(),
            overlay,
            offered,
            lock,
            tree,
        })
    }
}
