//! What a lock file says is in the dependency tree.

use std::str::FromStr;

use anyhow::{Context, Result};
use cargo_metadata::Source;
use cargo_metadata::semver::Version;
use toml_edit::{DocumentMut, Table};

pub struct Lockfile {
    packages: Vec<Locked>,
}

pub struct Locked {
    pub name: String,
    pub version: Version,
    /// `None` for a package that is found by its path.
    pub source: Option<Source>,
}

impl Lockfile {
    /// Every copy of the package.
    pub fn named(&self, name: &str) -> Vec<&Locked> {
        self.packages
            .iter()
            .filter(|package| package.name == name)
            .collect()
    }
}

impl FromStr for Lockfile {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let document: DocumentMut = text.parse().context("could not parse Cargo.lock")?;
        let entries = document
            .get("package")
            .and_then(|list| list.as_array_of_tables());
        let packages = entries.into_iter().flatten().map(Locked::from_entry);
        Ok(Self {
            packages: packages
                .collect::<Option<_>>()
                .context("Cargo.lock is malformed")?,
        })
    }
}

impl Locked {
    fn from_entry(entry: &Table) -> Option<Self> {
        let field = |key| entry.get(key)?.as_str();
        Some(Self {
            name: field("name")?.to_owned(),
            version: field("version")?.parse().ok()?,
            source: field("source").map(|source| Source {
                repr: source.to_owned(),
            }),
        })
    }

    pub fn is_from_default_registry(&self) -> bool {
        self.source.as_ref().is_some_and(Source::is_crates_io)
    }

    /// The version and where it is from, for a message.
    pub fn describe(&self) -> String {
        let source = self.source.as_ref().map_or("a path", |source| &source.repr);
        format!("{} {} from {source}", self.name, self.version)
    }
}
