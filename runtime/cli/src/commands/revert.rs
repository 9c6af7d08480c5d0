//! `revert`: undoes `adopt`, and keeps whatever else has changed since.

use anyhow::Result;

use super::own_files;
use crate::adoption::Adoption;
use crate::cache::Cache;
use crate::project::{LOCK_FILE, Project};
use crate::{addition, files, report};

pub fn execute(project: &Project) -> Result<()> {
    let adoption = Adoption::of(project);
    let manifest = addition::strip(&project.manifest)?;
    if manifest == project.manifest && adoption.kind().is_none() {
        report::status("Unchanged", "this project has not adopted Flyball");
        return Ok(());
    }
    files::set(&project.manifest_path(), Some(&manifest))?;
    let lock = match adoption.recorded_lock()? {
        Some(lock) => lock,
        None => resolved_lock(project, &manifest),
    };
    files::set(&project.root.join(LOCK_FILE), lock.as_deref())?;
    adoption.remove()?;
    report::status("Reverted", "to tokio's own executor");
    if own_files::depends_on_flyball_by_version(project).unwrap_or(false) {
        report::warning(
            "the project still depends on flyball, which is not published; \
             plain `cargo` needs that dependency removed",
        );
    }
    Ok(())
}

/// The way back must stay open without a network, so failing to resolve is not an error.
fn resolved_lock(project: &Project, manifest: &str) -> Option<String> {
    let cache = Cache::open(&project.root);
    match cache.and_then(|cache| Adoption::of(project).unpatched_lock(&cache, manifest)) {
        Ok(lock) => lock.map(|lock| project.in_style_of_lock(&lock)),
        Err(error) => {
            report::warning(format_args!(
                "Cargo.lock is left for the next build to update: {error}"
            ));
            project.lock.clone()
        }
    }
}
