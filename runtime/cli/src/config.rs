//! Cargo's configuration, which stable Cargo has no command to print.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use fs_err as fs;
use toml_edit::DocumentMut;

use crate::cargo;

/// One file or `--config` argument.
pub struct Layer {
    /// How to name it to the user.
    pub origin: String,
    pub settings: DocumentMut,
}

pub struct Config {
    pub layers: Vec<Layer>,
}

impl Config {
    pub fn load(here: &Path, arguments: &[OsString]) -> Result<Self> {
        let mut layers = Vec::new();
        for argument in arguments {
            let path = here.join(argument);
            if path.is_file() {
                read_with_includes(&path, &mut layers)?;
            } else {
                let settings = argument.to_string_lossy().parse()?;
                layers.push(Layer {
                    origin: "a `--config` argument".into(),
                    settings,
                });
            }
        }
        let directories = here.ancestors().map(|directory| directory.join(".cargo"));
        for directory in directories.chain(cargo::home().ok()) {
            let candidates = ["config", "config.toml"].map(|name| directory.join(name));
            if let Some(path) = candidates.iter().find(|path| path.is_file()) {
                read_with_includes(path, &mut layers)?;
            }
        }
        Ok(Self { layers })
    }
}

/// Cargo has read these files already, and would have refused a cycle of includes.
fn read_with_includes(path: &Path, layers: &mut Vec<Layer>) -> Result<()> {
    let origin = path.display().to_string();
    let settings: DocumentMut = fs::read_to_string(path)?
        .parse()
        .with_context(|| format!("could not parse {origin}"))?;
    let includes = settings
        .get("include")
        .and_then(|list| list.as_array())
        .into_iter()
        .flatten();
    let includes: Vec<PathBuf> = includes
        .filter_map(|entry| {
            entry
                .as_str()
                .or_else(|| entry.as_inline_table()?.get("path")?.as_str())
        })
        .map(|name| path.with_file_name("").join(name))
        .filter(|included| included.is_file())
        .collect();
    layers.push(Layer { origin, settings });
    includes
        .iter()
        .try_for_each(|included| read_with_includes(included, layers))
}
