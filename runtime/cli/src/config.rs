//! Cargo's configuration, which stable Cargo has no command to print.

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use fs_err as fs;
use toml_edit::{DocumentMut, Item};

use crate::cargo;
use crate::manifest::entries;

/// What parts the flags in `CARGO_ENCODED_RUSTFLAGS`.
const ENCODED_SEPARATOR: char = '\x1f';

/// One file or `--config` argument.
pub struct Layer {
    /// How to name it to the user.
    pub origin: String,
    pub settings: DocumentMut,
}

pub struct Config {
    /// The one that prevails comes first.
    pub layers: Vec<Layer>,
}

impl Config {
    pub fn load(arguments: &[OsString]) -> Result<Self> {
        let here = env::current_dir().context("the current directory cannot be read")?;
        let mut layers = Vec::new();
        for argument in arguments.iter().rev() {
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

    pub fn documents(&self) -> impl Iterator<Item = &DocumentMut> {
        self.layers.iter().map(|layer| &layer.settings)
    }

    /// The setting at `path`, unless only the environment has it.
    pub fn get(&self, path: &[&str]) -> Option<&Item> {
        self.documents().find_map(|document| {
            path.iter()
                .try_fold(document.as_item(), |table, key| table.get(key))
        })
    }

    pub fn alias(&self, name: &str) -> Option<Vec<String>> {
        let variable = format!("CARGO_ALIAS_{}", name.to_uppercase().replace('-', "_"));
        self.list(&variable, &["alias", name])
    }

    /// The platforms to build for, where the command line names none.
    pub fn targets(&self) -> Vec<String> {
        self.list("CARGO_BUILD_TARGET", &["build", "target"])
            .unwrap_or_default()
    }

    fn list(&self, variable: &str, path: &[&str]) -> Option<Vec<String>> {
        match env::var(variable) {
            Ok(line) => Some(words(&toml_edit::value(line))),
            Err(_) => self.get(path).map(words),
        }
    }

    pub fn is_offline(&self) -> bool {
        match env::var("CARGO_NET_OFFLINE") {
            Ok(setting) => setting == "true",
            Err(_) => self.get(&["net", "offline"]).and_then(Item::as_bool) == Some(true),
        }
    }

    /// Where the default registry's packages are vendored, as the setting has it.
    pub fn vendor_directory(&self) -> Option<&str> {
        let source = self.get(&["source", "crates-io", "replace-with"])?;
        self.get(&["source", source.as_str()?, "directory"])?
            .as_str()
    }

    /// The compiler's flags from every source, whichever of them Cargo will use.
    pub fn rustflags(&self) -> Vec<String> {
        let variables = env::vars_os().filter_map(|(name, flags)| {
            let flags = flags.to_str()?.replace(ENCODED_SEPARATOR, " ");
            (name.to_str()?.ends_with("RUSTFLAGS")).then(|| words(&toml_edit::value(flags)))
        });
        let sections = self.documents().flat_map(|document| {
            let targets = entries(document.get("target")).map(|(_, target)| target);
            targets.chain(document.get("build"))
        });
        let settings = sections.filter_map(|section| section.get("rustflags").map(words));
        variables.chain(settings).flatten().collect()
    }
}

/// A list of arguments, which may be written as one string.
fn words(setting: &Item) -> Vec<String> {
    let line = setting.as_str().into_iter().flat_map(str::split_whitespace);
    let list = setting.as_array().into_iter().flatten();
    line.chain(list.filter_map(|word| word.as_str()))
        .map(String::from)
        .collect()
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
