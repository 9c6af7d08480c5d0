//! `adopt`: writes the patches into the project, with the packages that they point to.

use std::path::Path;
use std::process::Command;

use anyhow::Result;
use toml_edit::DocumentMut;

use crate::adoption::{Adoption, DIRECTORY, Kind};
use crate::cache::Cache;
use crate::packages::TOKIO;
use crate::project::{LOCK_FILE, Project};
use crate::release::Origin;
use crate::report::{self, problem};
use crate::whole_tree::{self, Place, Plan};
use crate::{addition, files};

pub const VENDOR: &str = "--vendor";

/// For whoever meets Cargo's error about a missing path, and looks in the manifest.
const FRESH_CLONE_REMARK: &str = "; in a fresh clone, run `cargo flyball fetch`";

pub fn execute(project: &Project, wants_vendoring: bool) -> Result<()> {
    let adoption = Adoption::of(project);
    adoption.ensure_directory_is_free()?;
    ensure_directory_is_no_member(&project.manifest.parse()?)?;
    let cache = Cache::open(&project.root)?;

    // Git would go on tracking some files of a directory that `revert` has just removed.
    let tokio = format!("{DIRECTORY}/{TOKIO}");
    let is_vendored = adoption.kind() == Some(Kind::Vendored)
        || git_says_yes(project, &["ls-files", "--error-unmatch", &tokio]);
    let kind = if wants_vendoring || is_vendored {
        Kind::Vendored
    } else {
        Kind::Generated
    };

    // Adopting again starts from the project as `revert` would leave it, and Cargo has to see that.
    let manifest = addition::strip(&project.manifest)?;
    files::set(&project.manifest_path(), Some(&manifest))?;
    if let Err(error) = adopt(project, &cache, &manifest, kind) {
        files::set(&project.manifest_path(), Some(&project.manifest))?;
        return Err(error);
    }

    if kind == Kind::Generated {
        report::status("Adopted", "Flyball: commit Cargo.toml and Cargo.lock");
        report::note(format_args!(
            "Git ignores {DIRECTORY}/, so a fresh clone needs `cargo flyball fetch` once; \
             `cargo flyball adopt {VENDOR}` lets you commit it instead"
        ));
        return Ok(());
    }
    report::status(
        "Adopted",
        format_args!("Flyball: commit Cargo.toml, Cargo.lock and {DIRECTORY}/"),
    );
    if git_says_yes(project, &["check-ignore", DIRECTORY]) {
        report::warning(format_args!(
            "Git ignores {DIRECTORY}/, without which a clone will not build; \
             add `!/{DIRECTORY}` to .gitignore"
        ));
    }
    Ok(())
}

fn adopt(project: &Project, cache: &Cache, manifest: &str, kind: Kind) -> Result<()> {
    let adoption = Adoption::of(project);
    let lock = match adoption.recorded_lock()? {
        Some(lock) => lock,
        None if manifest == project.manifest => project.lock.clone(),
        None => adoption.unpatched_lock(cache, manifest)?,
    };

    let plan = Plan::new(project, cache, manifest, lock.as_deref())?;
    let plan = plan.ok_or_else(whole_tree::no_tokio)?;
    let (place, remark) = match kind {
        Kind::Vendored => (Place::Vendored(Path::new(DIRECTORY)), ""),
        Kind::Generated if plan.tokio.origin == Origin::Registry => {
            (Place::Generated(Path::new(DIRECTORY)), FRESH_CLONE_REMARK)
        }
        Kind::Generated => {
            return Err(problem(
                "this project's tokio is a fork, which a fresh clone could not fetch by its version",
                format_args!("run `cargo flyball adopt {VENDOR}`, and commit its copy of the fork"),
            ));
        }
    };
    let without_patch = addition::set_aside(manifest, TOKIO)?;
    let adopted_manifest = addition::append(&without_patch, &plan.for_manifest(place), remark)?;
    let adopted_lock = project.in_style_of_lock(&plan.overlay(cache, "in Cargo.lock")?.lock()?);

    // If this is cut short, `revert` still cleans up.
    adoption.write(kind, plan.packages(), &plan.tokio.version)?;
    adoption.record_locks(lock.as_deref(), &adopted_lock)?;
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

fn git_says_yes(project: &Project, question: &[&str]) -> bool {
    let mut git = Command::new("git");
    let answer = git.args(question).current_dir(&project.root).output();
    answer.is_ok_and(|answer| answer.status.success())
}
