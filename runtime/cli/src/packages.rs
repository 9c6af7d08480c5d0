//! The packages that patches point to.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use cargo_metadata::semver::VersionReq;
use fs_err as fs;
use toml_edit::{Array, DocumentMut, InlineTable, Item, value};
use walkdir::WalkDir;

use crate::bundle::{self, FLYBALL_TOKIO, RUNTIME_CRATES};
use crate::manifest::{self, entries, table};
use crate::project::MANIFEST;

pub const TOKIO: &str = "tokio";

/// Flyball-tokio's name for its dependency on tokio, and ours for the copy that serves as it.
pub const REAL_TOKIO: &str = "real-tokio";

/// The version of Flyball's crates, which are released together with this one.
pub const FLYBALL_VERSION: &str = env!("CARGO_PKG_VERSION");

/// Through `links`, this tells flyball-tokio's own build script that tokio is on Flyball already.
const WHOLE_TREE_LINKS: &str = "flyball-whole-tree";

/// The builds in which tokio has a reactor for Flyball to drive. The script has the same test.
const ON_FLYBALL: &str = r#"cfg(not(any(loom, target_family = "wasm")))"#;
const WHOLE_TREE_BUILD_SCRIPT: &str = r#"fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::metadata=active=1");
    let family = std::env::var("CARGO_CFG_TARGET_FAMILY").unwrap_or_default();
    if family.contains("wasm") || std::env::var_os("CARGO_CFG_LOOM").is_some() {
        println!("cargo::warning=a build for wasm or with `--cfg loom` stays on tokio's executor");
        println!("cargo::rustc-cfg=flyball_passthrough");
    } else {
        println!("cargo::rustc-cfg=flyball_whole_tree");
    }
}
"#;

const CRATE_ROOT: &str = "src/lib.rs";
const BUILD_SCRIPT: &str = "build.rs";

type Files = BTreeMap<PathBuf, Vec<u8>>;

#[derive(Hash)]
pub struct Package {
    pub name: &'static str,
    files: Files,
}

impl Package {
    /// One of Flyball's crates. `silence` is the attribute that turns its lints off.
    pub fn bundled(name: &'static str, silence: &str) -> Result<Self> {
        let mut manifest = bundled_manifest(name)?;
        manifest["package"]["version"] = value(bundle::version());
        Ok(Self::new(name, &manifest, bundled_files(name), silence))
    }

    /// The package `tokio` and, for its use, a copy of the tokio in `directory`.
    /// Cargo would apply the patch to a dependency on the registry's.
    pub fn tokio_on_flyball(directory: &Path, silence: &str) -> Result<[Self; 2]> {
        let published = fs::read_to_string(directory.join(MANIFEST))?.parse()?;
        let mut real = manifest::standalone(&published, None)?;
        real["package"]["name"] = value(REAL_TOKIO);
        let library = table(&mut real, &["lib"]);
        library["name"] = value(TOKIO);
        // Both libraries would write their documentation to one place.
        library["doc"] = value(false);

        let mut sources = bundled_files(FLYBALL_TOKIO);
        sources.insert(BUILD_SCRIPT.into(), WHOLE_TREE_BUILD_SCRIPT.into());
        let mut real_sources = release_files(directory)?;
        if let Some(root) = real_sources.get_mut(Path::new(CRATE_ROOT)) {
            *root = without_runtime_exports(str::from_utf8(root)?).into();
        }
        let manifest = whole_tree_manifest(&real)?;
        Ok([
            Self::new(TOKIO, &manifest, sources, silence),
            Self::new(REAL_TOKIO, &real, real_sources, silence),
        ])
    }

    fn new(name: &'static str, manifest: &DocumentMut, mut files: Files, silence: &str) -> Self {
        for root in [CRATE_ROOT, BUILD_SCRIPT] {
            if let Some(root) = files.get_mut(Path::new(root)) {
                root.splice(..0, silence.bytes());
            }
        }
        files.insert(MANIFEST.into(), manifest.to_string().into());
        Self { name, files }
    }

    /// Writes the package to a directory of its name in `parent`.
    pub fn write_into(&self, parent: &Path) -> Result<()> {
        for (path, contents) in &self.files {
            let path = parent.join(self.name).join(path);
            fs::create_dir_all(path.with_file_name(""))?;
            fs::write(path, contents)?;
        }
        Ok(())
    }
}

/// The releases of tokio that flyball-tokio works with.
pub fn supported_tokio() -> Result<VersionReq> {
    let manifest = bundled_manifest(FLYBALL_TOKIO)?;
    let requirement = manifest
        .get("dependencies")
        .and_then(|all| all.get(REAL_TOKIO)?.get("version")?.as_str());
    Ok(requirement
        .context("flyball-tokio names no version of tokio")?
        .parse()?)
}

/// It has the very version that it replaces, so every requirement in the tree still holds.
fn whole_tree_manifest(real: &DocumentMut) -> Result<DocumentMut> {
    let mut manifest = bundled_manifest(FLYBALL_TOKIO)?;
    manifest["package"]["name"] = value(TOKIO);
    manifest["package"]["version"] = real["package"]["version"].clone();
    manifest["package"]["links"] = value(WHOLE_TREE_LINKS);
    table(&mut manifest, &["lib"])["name"] = value(TOKIO);

    let dependency = &mut manifest["dependencies"][REAL_TOKIO];
    dependency["package"] = value(REAL_TOKIO);
    dependency["path"] = value(format!("../{REAL_TOKIO}"));
    dependency.as_inline_table_mut().map(InlineTable::fmt);

    confine_flyball(&mut manifest);

    // A newer tokio may have features that flyball-tokio has not heard of.
    for (feature, _) in entries(real.get("features")) {
        let forward = Array::from_iter([format!("{REAL_TOKIO}/{feature}")]);
        table(&mut manifest, &["features"])
            .entry(feature)
            .or_insert(value(forward));
    }
    // These are never built. They keep Cargo from warning that a crate's patch is unused.
    for name in RUNTIME_CRATES {
        table(&mut manifest, &["target", "cfg(any())", "dependencies"])[name] =
            value(FLYBALL_VERSION);
    }
    Ok(manifest)
}

/// Leaves a build that is not [`ON_FLYBALL`] with the real tokio alone, and with only the features
/// that the project asks for.
fn confine_flyball(manifest: &mut DocumentMut) {
    let all = std::mem::take(table(manifest, &["dependencies"]));
    let mut real = all[REAL_TOKIO].clone();
    *table(manifest, &["target", ON_FLYBALL, "dependencies"]) = all;

    let forced = real
        .as_table_like_mut()
        .and_then(|real| real.remove("features"));
    manifest["dependencies"][REAL_TOKIO] = real;
    let forced = forced.iter().filter_map(Item::as_array).flatten();
    for feature in forced.filter_map(|feature| feature.as_str()) {
        if let Some(enabled) = manifest["features"][feature].as_array_mut() {
            enabled.push(format!("{REAL_TOKIO}/{feature}"));
        }
    }
}

/// Our tokio re-exports the whole root of the real one. An item that a later release puts there
/// from these modules would act on tokio's executor, beside Flyball's.
fn without_runtime_exports(crate_root: &str) -> String {
    let hide = |line: &str| {
        let path = line.trim_start().strip_prefix("pub use ")?;
        let (module, item) = path.trim_start_matches("crate::").split_once("::")?;
        (["runtime", "task", "time"].contains(&module) && item.trim_end() != "spawn;")
            .then(|| line.replacen("pub use", "pub(crate) use", 1))
    };
    let lines = crate_root.split_inclusive('\n');
    lines
        .map(|line| hide(line).unwrap_or_else(|| line.to_owned()))
        .collect()
}

fn bundled_manifest(name: &str) -> Result<DocumentMut> {
    manifest::standalone(
        &bundle::manifest(name)?,
        Some(&bundle::workspace_manifest()?),
    )
}

fn bundled_files(name: &str) -> Files {
    bundle::sources(name)
        .map(|(path, contents)| (path.into(), contents.into()))
        .collect()
}

fn release_files(release: &Path) -> Result<Files> {
    let mut files = Files::new();
    for entry in ["src", "LICENSE"]
        .iter()
        .map(|part| release.join(part))
        .filter(|part| part.exists())
        .flat_map(WalkDir::new)
    {
        let path = entry?.into_path();
        if path.is_file() {
            files.insert(path.strip_prefix(release)?.into(), fs::read(&path)?);
        }
    }
    Ok(files)
}
