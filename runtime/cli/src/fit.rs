//! Fits Flyball's packages into a project's lock file, and moves as few of its versions as it can.
//!
//! Cargo holds a locked version fixed, and fails if a new package needs a later one. But while it
//! updates a package, it only prefers the locked versions of that package's dependencies. So to
//! loosen some packages, the lock file is given an entry that depends on them, and Cargo is told to
//! update that.

use anyhow::{Context, Result};
use cargo_metadata::semver::Version;
use toml_edit::{Array, DocumentMut, Table, value};

use crate::lockfile::{Locked, Lockfile};
use crate::overlay::Overlay;
use crate::packages::TOKIO;

const LEVER: &str = "cargo-flyball-lever";

/// Returns `lock` resolved under the patches of `trial`, whose tokio has the version `patched`.
pub fn fit(trial: &Overlay, lock: &str, patched: &Version) -> Result<String> {
    let before: Lockfile = lock.parse()?;
    let attempt = |loose: &[&Locked]| -> Result<_> {
        trial.set_lock(Some(&loosened(lock, patched, loose)?), "")?;
        trial.update(if loose.is_empty() {
            &["--workspace"]
        } else {
            &[LEVER]
        })?;
        let fitted = trial.lock()?;
        let moves = before.moves_to(&fitted.parse()?);
        let moved = moves.iter().map(|step| step.from).filter(can_loosen);
        Ok((fitted, moved.collect::<Vec<_>>()))
    };

    let everything: Vec<_> = before.packages().iter().filter(can_loosen).collect();
    let (mut best, mut moved) = attempt(&[]).or_else(|_| attempt(&everything))?;
    // Cargo takes the latest release of a new package, where an earlier one might move less.
    for held in moved.clone() {
        let others: Vec<_> = moved.iter().copied().filter(|&one| one != held).collect();
        if others.len() < moved.len()
            && let Ok((fitted, fewer)) = attempt(&others)
            && fewer.len() < moved.len()
        {
            (best, moved) = (fitted, fewer);
        }
    }
    Ok(best)
}

/// A package from Git would go to the head of its branch, and tokio is settled by the patch.
fn can_loosen(package: &&Locked) -> bool {
    package.is_from_default_registry() && package.name != TOKIO
}

/// `lock` with its tokio turned into the patched one, and with a lever on the `loose` packages.
fn loosened(lock: &str, patched: &Version, loose: &[&Locked]) -> Result<String> {
    let mut document: DocumentMut = lock.parse()?;
    let entries = document["package"]
        .as_array_of_tables_mut()
        .context("Cargo.lock has no packages")?;
    // Left to find the patch for itself, Cargo would loosen all that tokio depends on.
    let is_replaced = |old: Locked| old.name == TOKIO && old.version.major == patched.major;
    entries.retain(|entry| !Locked::from_entry(entry).is_ok_and(is_replaced));
    entries.push(Table::from_iter([
        ("name", value(TOKIO)),
        ("version", value(patched.to_string())),
    ]));
    for entry in entries.iter_mut() {
        if loose.contains(&&Locked::from_entry(entry)?) {
            // The lever would reach these too.
            entry.remove("dependencies");
        }
    }
    if let Some(registry) = loose.first().and_then(|package| package.source.as_ref()) {
        let ids = loose
            .iter()
            .map(|package| format!("{} {} ({registry})", package.name, package.version));
        entries.push(Table::from_iter([
            ("name", value(LEVER)),
            ("version", value("0.0.0")),
            ("source", value(&registry.repr)),
            ("dependencies", value(Array::from_iter(ids))),
        ]));
    }
    Ok(document.to_string())
}
