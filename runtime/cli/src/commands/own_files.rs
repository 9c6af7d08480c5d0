//! Cargo's commands that resolve the project's own lock file, such as `update` and `package`.
//!
//! They leave tokio as the manifest has it. But Cargo needs to be shown Flyball's crates, which are
//! not published, if the project depends on one by its version.

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;
use toml_edit::DocumentMut;

use crate::addition::{self, Addition};
use crate::adoption::Adoption;
use crate::args::{CargoArgs, Until};
use crate::bundle::{self, FLYBALL};
use crate::cache::Cache;
use crate::cargo::{self, hand_over};
use crate::files;
use crate::packages::FLYBALL_VERSION;
use crate::project::Project;
use crate::report::problem;
use crate::survey::Survey;

pub const COMMANDS: [&str; 5] = ["add", "generate-lockfile", "package", "remove", "update"];

pub fn execute(name: &str, raw: Vec<OsString>) -> Result<ExitCode> {
    let args = CargoArgs::parse(raw.iter().cloned(), Until::Separator)?;
    if name == "add" && adds_flyball_by_version(&args)? {
        return Err(problem(
            "`cargo add` finds only published crates, and flyball is not one",
            format_args!("write `flyball = \"{FLYBALL_VERSION}\"` under [dependencies]"),
        ));
    }
    let mut command = cargo::program();
    command.arg(name);
    // Without a project, Cargo has its own message.
    if let Some(project) = Project::find(&args).ok().filter(|_| !args.help) {
        let cache = Cache::open(&project.root)?;
        command.args(prepare(&project, &cache)?);
        if name == "package" && depends_on_flyball_by_version(&project)? {
            command.args(adopted_crates(&project, &cache)?);
        }
    }
    hand_over(command.args(raw))
}

/// Returns the options with which Cargo can resolve the project's own lock file.
pub fn prepare(project: &Project, cache: &Cache) -> Result<Vec<OsString>> {
    let adoption = Adoption::of(project);
    if adoption.is_in_force()? {
        adoption.regenerate(cache)?;
        return Ok(Vec::new());
    }
    if project.cargo.is_resolved(&project.manifest_path()) {
        return Ok(Vec::new());
    }
    // If the project does not resolve, the user's command may be the cure. If not, it says why.
    let manifest = project.manifest.parse()?;
    let survey = Survey::new(project, cache, &manifest, project.lock.as_deref());
    let needed = survey.map(|survey| survey.needed).unwrap_or_default();
    as_options(&needed, cache)
}

/// What `--locked` asks, of the project's own lock file.
pub fn ensure_locked(project: &Project, cache: &Cache) -> Result<()> {
    let cargo = project.cargo.clone().with(prepare(project, cache)?);
    cargo.with(["--locked"]).resolve(&project.manifest_path())
}

pub fn depends_on_flyball_by_version(project: &Project) -> Result<bool> {
    let members = (project.cargo).metadata(&project.manifest_path(), &["--no-deps"])?;
    let mut dependencies = members.packages.iter().flat_map(|one| &one.dependencies);
    Ok(dependencies.any(|on| {
        let is_by_version = on.source.as_ref().is_some_and(|from| from.is_crates_io());
        is_by_version && bundle::crates().any(|name| on.name == name)
    }))
}

/// `cargo package` leaves the manifest's patches behind, but not those of its configuration.
fn adopted_crates(project: &Project, cache: &Cache) -> Result<Vec<OsString>> {
    let registry = addition::registry_key(project.config.documents());
    let adoption = Adoption::of(project);
    let patch =
        |(name, path): (_, std::path::PathBuf)| Addition::path_patch(&registry, name, &path);
    as_options(&adoption.crates().map(patch).collect::<Vec<_>>(), cache)
}

fn as_options(patches: &[Addition], cache: &Cache) -> Result<Vec<OsString>> {
    if patches.is_empty() {
        return Ok(Vec::new());
    }
    let mut settings = DocumentMut::new();
    patches.iter().for_each(|patch| patch.apply(&mut settings));
    let file = cache.directory("patches.toml");
    files::set(&file, Some(&settings.to_string()))?;
    Ok(vec!["--config".into(), file.into()])
}

fn adds_flyball_by_version(args: &CargoArgs) -> Result<bool> {
    for source in ["--git", "--path", "--registry"] {
        if !args.values(source)?.is_empty() {
            return Ok(false);
        }
    }
    let mut words = args.other.iter().filter_map(|word| word.to_str());
    Ok(words.any(|word| word.split('@').next() == Some(FLYBALL)))
}
