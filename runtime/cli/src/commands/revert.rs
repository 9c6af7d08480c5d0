//! `revert`: undoes `adopt`, and keeps whatever else has changed since.

use anyhow::Result;

use crate::adoption::Adoption;
use crate::cache::Cache;
use crate::project::{LOCK_FILE, Project};
use crate::{files, patch, report};

pub fn execute(project: &Project) -> Result<()> {
    let adoption = Adoption::of(project);
    let manifest = patch::strip(&project.manifest)?;
    if manifest != project.manifest {
        let lock = match adoption.recorded_lock()? {
            Some(lock) => lock,
            None => resolved_lock(project, &manifest)?,
        };
        files::set(&project.root.join(LOCK_FILE), lock.as_deref())?;
        files::set(&project.manifest_path(), Some(&manifest))?;
    } else if !adoption.has_directory() {
        report::status("Unchanged", "this project has not adopted Flyball");
        return Ok(());
    }
    adoption.remove()?;
    report::status("Reverted", "to tokio's own executor");
    Ok(())
}

/// The way back must stay open without a network, so failing to resolve is not an error.
fn resolved_lock(project: &Project, manifest: &str) -> Result<Option<String>> {
    match Adoption::of(project).unpatched_lock(&Cache::open(&project.root)?, manifest) {
        Ok(lock) => Ok(lock.map(|lock| project.in_style_of_lock(&lock))),
        Err(error) => {
            report::warning(format_args!(
                "Cargo.lock is left for the next build to update: {error}"
            ));
            Ok(project.lock.clone())
        }
    }
}
