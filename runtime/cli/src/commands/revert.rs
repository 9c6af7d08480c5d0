//! `revert`: undoes `adopt`, and keeps whatever else has changed since.

use anyhow::Result;

use crate::adoption::Adoption;
use crate::cache::Cache;
use crate::project::{LOCK_FILE, Project};
use crate::{addition, files, report};

pub fn execute(project: &Project) -> Result<()> {
    let adoption = Adoption::of(project);
    let manifest = addition::strip(&project.manifest)?;
    if manifest == project.manifest && !adoption.has_directory() {
        report::status("Unchanged", "this project has not adopted Flyball");
        return Ok(());
    }
    files::set(&project.manifest_path(), Some(&manifest))?;
    let lock = match adoption.recorded_lock()? {
        Some(lock) => lock,
        None => resolved_lock(project),
    };
    files::set(&project.root.join(LOCK_FILE), lock.as_deref())?;
    adoption.remove()?;
    report::status("Reverted", "to tokio's own executor");
    Ok(())
}

/// The way back must stay open without a network, so failing to resolve is not an error.
fn resolved_lock(project: &Project) -> Option<String> {
    let cache = Cache::open(&project.root);
    match cache.and_then(|cache| Adoption::of(project).unpatched_lock(&cache)) {
        Ok(lock) => lock.map(|lock| project.in_style_of_lock(&lock)),
        Err(error) => {
            report::warning(format_args!(
                "Cargo.lock is left for the next build to update: {error}"
            ));
            project.lock.clone()
        }
    }
}
