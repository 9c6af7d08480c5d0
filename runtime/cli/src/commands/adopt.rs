//! `adopt`: writes the patches into the project, with the packages that they point to.

use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::Result;
use toml_edit::DocumentMut;

use crate::adoption::{Adoption, DIRECTORY};
use crate::cache::Cache;
use crate::project::{LOCK_FILE, Project};
use crate::report::{self, problem};
use crate::whole_tree::{self, Plan};
use crate::{addition, files};

pub fn execute(project: &Project) -> Result<()> {
    Adoption::of(project).ensure_directory_is_free()?;
    ensure_directory_is_no_member(&project.manifest.parse()?)?;
    let cache = Cache::open(&project.root)?;

    // Adopting again starts from the project as `revert` would leave it, and Cargo has to see that.
    let manifest = addition::strip(&project.manifest)?;
    files::set(&project.manifest_path(), Some(&manifest))?;
    if let Err(error) = adopt(project, &cache, &manifest) {
        files::set(&project.manifest_path(), Some(&project.manifest))?;
        return Err(error);
    }

    report::status(
        "Adopted",
        format_args!("Flyball: commit Cargo.toml, Cargo.lock and {DIRECTORY}/"),
    );
    if git_ignores_directory(&project.root) {
        report::warning(format_args!(
            "Git ignores {DIRECTORY}/, without which a clone will not build; \
             add `!/{DIRECTORY}` to .gitignore"
        ));
    }
    Ok(())
}

fn adopt(project: &Project, cache: &Cache, manifest: &str) -> Result<()> {
    let adoption = Adoption::of(project);
    let lock = match adoption.recorded_lock()? {
        Some(lock) => lock,
        None if manifest == project.manifest => project.lock.clone(),
        // This fails for a dependency that only the patches supply. The plan has them, and
        // reports any other cause.
        None => adoption
            .unpatched_lock(cache)
            .unwrap_or_else(|_| project.lock.clone()),
    };

    let plan = Plan::new(project, cache, manifest, lock.as_deref())?;
    let plan = plan.ok_or_else(whole_tree::no_tokio)?;
    let adopted_manifest = addition::append(manifest, &plan.for_manifest(Path::new(DIRECTORY)))?;
    let adopted_lock = project.in_style_of_lock(&plan.overlay(cache, "in Cargo.lock")?.lock()?);

    // If this is cut short, `revert` still cleans up.
    adoption.write(plan.packages(), lock.as_deref(), &adopted_lock)?;
    files::set(&project.manifest_path(), Some(&adopted_manifest))?;
    files::set(&project.root.join(LOCK_FILE), Some(&adopted_lock))
}

/// Cargo's `*` matches hidden directories too, and it takes each match for a member.
fn ensure_directory_is_no_member(manifest: &DocumentMut) -> Result<()> {
    let lists = |key: &str, name: &str| {
        let paths = manifest
            .get("workspace")
            .and_then(|workspace| workspace.get(key)?.as_array());
        paths
            .into_iter()
            .flatten()
            .filter_map(|path| path.as_str())
            .any(|path| {
                Path::new(path.trim_start_matches("./"))
                    .iter()
                    .all(|part| part == name)
                    && path.contains(name)
            })
    };
    if lists("members", "*") && !lists("exclude", DIRECTORY) {
        return Err(problem(
            format_args!("the `*` in workspace.members would make a member of {DIRECTORY}/"),
            format_args!("add \"{DIRECTORY}\" to workspace.exclude"),
        ));
    }
    Ok(())
}

fn git_ignores_directory(root: &Path) -> bool {
    let mut git = Command::new("git");
    git.args(["check-ignore", "--quiet", DIRECTORY])
        .current_dir(root)
        .stderr(Stdio::null());
    git.status().is_ok_and(|status| status.success())
}
