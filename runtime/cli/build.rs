//! Lists the files under `bundle/` for `include_bytes!`, so that the binary needs no checkout.
//!
//! `bundle/` holds symbolic links to the sibling crates, which `cargo package` replaces with their
//! contents. The manifests go by another name there, since Cargo leaves out of a package any
//! directory that has a `Cargo.toml`.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::{env, fs};

use walkdir::WalkDir;

fn main() -> Result<(), Box<dyn Error>> {
    let mut rows = Vec::new();
    list(Path::new("bundle"), Path::new(""), &mut rows)?;
    let table = PathBuf::from(env::var("OUT_DIR")?).join("bundle.rs");
    Ok(fs::write(table, format!("&[{}]", rows.join(",\n")))?)
}

/// Adds a `(name, contents)` row for each file at or under `source`, which is known as `name`.
fn list(source: &Path, name: &Path, rows: &mut Vec<String>) -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={}", source.display());
    for entry in WalkDir::new(source).follow_links(true).sort_by_file_name() {
        let entry = entry?;
        if entry.file_type().is_dir() {
            continue;
        }
        let name: PathBuf = name
            .iter()
            .chain(entry.path().strip_prefix(source)?)
            .collect();
        match link_as_text(entry.path()) {
            Some(target) => list(&target, &name, rows)?,
            None => {
                // Cargo reuses this list in a checkout that has been moved or copied.
                let path = entry.path();
                let path = format!(r#"concat!(env!("CARGO_MANIFEST_DIR"), "/", {path:?})"#);
                rows.push(format!("({name:?}, include_bytes!({path}))"));
            }
        }
    }
    Ok(())
}

/// Where Git may not create links, as on most Windows machines, it writes the target into a file.
fn link_as_text(file: &Path) -> Option<PathBuf> {
    let text = fs::read_to_string(file).ok()?;
    text.starts_with("../")
        .then(|| file.with_file_name("").join(text))
}
