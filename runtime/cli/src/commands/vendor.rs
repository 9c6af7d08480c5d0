//! `vendor`: Cargo's command, for the project and for a package that needs what Flyball needs.
//!
//! Only `cargo vendor` sees past the sources that are vendored already. So it resolves that package
//! itself, starting from the project's versions.

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;
use fs_err as fs;
use toml_edit::{Array, DocumentMut, value};

use super::own_files;
use crate::addition::Addition;
use crate::adoption::Adoption;
use crate::args::{CargoArgs, Until};
use crate::bundle::{self, FLYBALL_TOKIO};
use crate::cache::Cache;
use crate::cargo::{self, hand_over};
use crate::manifest::{entries, table};
use crate::packages::{Package, TOKIO};
use crate::project::{LOCK_FILE, MANIFEST, Project};
use crate::{addition, files, lints};

const NEEDS: &str = "package = { name = 'cargo-flyball-needs', edition = '2024' }
lib.path = 'unused.rs'
[workspace]
";

pub fn execute(args: Vec<OsString>) -> Result<ExitCode> {
    let mut args = CargoArgs::parse(args, Until::Separator)?;
    let mut command = cargo::program();
    command.arg("vendor");
    if args.help {
        return hand_over(command.arg("--help"));
    }
    args.refuse_run_options()?;
    let project = Project::find(&args)?;
    let cache = Cache::open(&project.root)?;
    // The project's lock file is checked here, since ours is bound to change.
    if std::mem::take(&mut args.locked) {
        own_files::ensure_locked(&project, &cache)?;
    }
    command.args(own_files::prepare(&project, &cache)?);

    let silence = lints::silence(&project.config);
    let mut manifest: DocumentMut = NEEDS.parse()?;
    for name in bundle::crates() {
        let [stored] = cache.store([Package::bundled(name, &silence)?])?;
        Addition::path_patch(&addition::registry_key([]), name, &stored.path).apply(&mut manifest);
        // Flyball's optional features are the project's to ask for, and so in its lock file.
        if name == FLYBALL_TOKIO {
            let own = bundle::manifest(name)?;
            let features = entries(own.get("features")).map(|(feature, _)| feature);
            let dependency = table(&mut manifest, &["dependencies", name]);
            dependency["path"] = value(&*stored.path.to_string_lossy());
            dependency["features"] = value(Array::from_iter(features));
        }
    }
    // A fresh clone makes the adopted packages from this release.
    if let Some(version) = Adoption::of(&project).generated_tokio() {
        table(&mut manifest, &["dependencies"])[TOKIO] = value(format!("={version}"));
    }
    let needs = cache.directory("needs");
    fs::create_dir_all(&needs)?;
    files::set(&needs.join(MANIFEST), Some(&manifest.to_string()))?;
    files::set(&needs.join(LOCK_FILE), project.lock.as_deref())?;

    command.arg("--sync").arg(needs.join(MANIFEST));
    hand_over(command.args(args.for_cargo()))
}
