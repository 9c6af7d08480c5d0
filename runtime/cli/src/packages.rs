//! The packages that patches point to.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use cargo_metadata::semver::{Version, VersionReq};
use fs_err as fs;
use toml_edit::{Array, DocumentMut, InlineTable, value};
use walkdir::WalkDir;

use crate::bundle::{self, FLYBALL_TOKIO, RUNTIME_CRATES};
use crate::manifest::{self, entries, table};
use crate::project::MANIFEST;

pub const TOKIO: &str = "tokio";

/// Flyball-tokio's name for its dependency on tokio, and ours for the copy that serves as it.
pub const REAL_TOKIO: &str = "real-tokio";

/// The version of Flyball's crates, which are released together with this one.
pub const FLYBALL_VERSION: &str = env!("CARGO_PKG_VERSION");

/// Build metadata, which tells a bundled crate in a lock file from a project's own copy of it.
pub const BUNDLED: &str = "bundled";

/// Through `links`, this tells flyball-tokio's own build script that tokio is on Flyball already.
const WHOLE_TREE_LINKS: &str = "flyball-whole-tree";
const WHOLE_TREE_BUILD_SCRIPT: &str = r#"fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-cfg=flyball_whole_tree");
    println!("cargo::metadata=active=1");
}
"#;

/// Cargo silences the lints of a registry's packages, but not of those it finds by path. In the
/// source, this outranks `-D warnings`. It has no line of its own, so line numbers stay true.
const SILENCE: &[u8] = b"#![allow(warnings)] ";

type Files = BTreeMap<PathBuf, Vec<u8>>;

#[derive(Hash)]
pub struct Package {
    pub name: &'static str,
    files: Files,
}

impl Package {
    /// One of Flyball's crates.
    pub fn bundled(name: &'static str) -> Result<Self> {
        let mut manifest = bundled_manifest(name)?;
        manifest["package"]["version"] = value(format!("{FLYBALL_VERSION}+{BUNDLED}"));
        Ok(Self::new(name, &manifest, bundled_files(name)))
    }

    /// The package `tokio` and, for its use, a copy of the release in the directory `release`.
    /// Cargo would apply the patch to a dependency on the registry's.
    pub fn tokio_on_flyball(release: &Path, version: &Version) -> Result<[Self; 2]> {
        let published = fs::read_to_string(release.join(MANIFEST))?.parse()?;
        let mut real = manifest::standalone(&published, None)?;
        real["package"]["name"] = value(REAL_TOKIO);
        let library = table(&mut real, &["lib"]);
        library["name"] = value(TOKIO);
        // Both libraries would write their documentation to one place.
        library["doc"] = value(false);

        let mut sources = bundled_files(FLYBALL_TOKIO);
        sources.insert("build.rs".into(), WHOLE_TREE_BUILD_SCRIPT.into());
        Ok([
            Self::new(TOKIO, &whole_tree_manifest(version, &real)?, sources),
            Self::new(REAL_TOKIO, &real, release_files(release)?),
        ])
    }

    fn new(name: &'static str, manifest: &DocumentMut, mut files: Files) -> Self {
        if let Some(root) = files.get_mut(Path::new("src/lib.rs")) {
            root.splice(..0, SILENCE.iter().copied());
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
fn whole_tree_manifest(version: &Version, real: &DocumentMut) -> Result<DocumentMut> {
    let mut manifest = bundled_manifest(FLYBALL_TOKIO)?;
    manifest["package"]["name"] = value(TOKIO);
    manifest["package"]["version"] = value(version.to_string());
    manifest["package"]["links"] = value(WHOLE_TREE_LINKS);
    table(&mut manifest, &["lib"])["name"] = value(TOKIO);

    let dependency = &mut manifest["dependencies"][REAL_TOKIO];
    dependency["package"] = value(REAL_TOKIO);
    dependency["path"] = value(format!("../{REAL_TOKIO}"));
    dependency.as_inline_table_mut().map(InlineTable::fmt);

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
        .flat_map(|part| WalkDir::new(release.join(part)))
    {
        let path = entry?.into_path();
        if path.is_file() {
            files.insert(path.strip_prefix(release)?.into(), fs::read(&path)?);
        }
    }
    Ok(files)
}
