//! Warns when `flyball-tokio` is compiled against a tokio that it has not been tested with.
//!
//! A build script cannot do this. Cargo tells it no dependency's version, does not run it again
//! when one changes, and hides its warnings unless the package is found by a path.

use std::path::{Path, PathBuf};
use std::{env, fs};

pub(crate) fn warn_if_newer_than(tested: &str) {
    if let Some(version) = version_in_use().filter(|version| series(version) > series(tested)) {
        eprintln!(
            "warning: tokio {version} is newer than {tested}, the latest that this Flyball was \
             tested with; what it adds to `runtime`, `task` and `time` is left out"
        );
    }
}

/// There is none if the compiler was not started as Cargo starts it, or if tokio is a fork inside a
/// workspace that `flyball-tokio` is outside of: its sources are then named from another directory.
fn version_in_use() -> Option<String> {
    // The package that `cargo flyball` makes has the name and the version of the one it replaces.
    if env::var("CARGO_PKG_NAME").ok()? == "tokio" {
        return env::var("CARGO_PKG_VERSION").ok();
    }
    let library = env::args_os().find_map(|argument| {
        Some(PathBuf::from(
            argument.to_str()?.strip_prefix("real_tokio=")?,
        ))
    })?;
    // Beside `libtokio-HASH.rmeta`, the compiler lists that crate's sources in `tokio-HASH.d`.
    let name = library.file_stem()?.to_str()?.strip_prefix("lib")?;
    let sources = fs::read_to_string(library.with_file_name(format!("{name}.d"))).ok()?;
    let manifest = fs::read_to_string(package_of(&sources)?.join("Cargo.toml")).ok()?;
    let mut lines = manifest.lines();
    let version = lines.find_map(|line| line.strip_prefix("version = "))?;
    Some(version.split('"').nth(1)?.to_owned())
}

/// Each source has a line `PATH:` to itself, and the crate's root, `src/lib.rs`, comes first.
fn package_of(sources: &str) -> Option<PathBuf> {
    let root = sources.lines().find_map(|line| line.strip_suffix(':'))?;
    let root = root.replace("\\ ", " ");
    Some(Path::new(&root).parent()?.parent()?.to_owned())
}

fn series(version: &str) -> Option<(u64, u64)> {
    let mut numbers = version.split('.').map(|number| number.parse().ok());
    Some((numbers.next()??, numbers.next()??))
}
