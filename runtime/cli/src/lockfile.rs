//! What a lock file says is in the dependency tree.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Result};
use cargo_metadata::Source;
use cargo_metadata::semver::Version;
use toml_edit::{DocumentMut, Table};

use crate::bundle::BUNDLED;

pub struct Lockfile {
    packages: Vec<Locked>,
}

#[derive(PartialEq)]
pub struct Locked {
    pub name: String,
    pub version: Version,
    /// `None` for a package that is found by its path.
    pub source: Option<Source>,
}

/// A locked package that another version has taken the place of.
pub struct Move<'a> {
    pub from: &'a Locked,
    to: Version,
}

impl Lockfile {
    pub fn packages(&self) -> &[Locked] {
        &self.packages
    }

    /// Every copy of the package.
    pub fn named(&self, name: &str) -> Vec<&Locked> {
        self.packages
            .iter()
            .filter(|package| package.name == name)
            .collect()
    }

    pub fn has_bundled(&self, name: &str) -> bool {
        self.named(name).into_iter().any(Locked::is_bundled)
    }

    /// A lock file of one release from this one's registry, which Cargo takes even if it is yanked.
    pub fn pin_of_published(&self, name: &str, version: &Version) -> Option<String> {
        let mut sources = self.packages.iter().filter_map(|one| one.source.as_ref());
        let registry = sources.find(|source| source.is_crates_io())?;
        Some(format!(
            "version = 3\n[[package]]\nname = '{name}'\nversion = '{version}'\nsource = '{registry}'\n"
        ))
    }

    /// A package that has only come or only gone has not moved.
    pub fn moves_to(&self, later: &Self) -> Vec<Move<'_>> {
        let gone = self.packages.iter().filter(|old| !later.has_version(old));
        gone.filter_map(|from| {
            let copies = later.named(&from.name).into_iter();
            let new: Vec<_> = copies.filter(|new| !self.has_version(new)).collect();
            // Cargo lists versions in order, so this is the nearest.
            let to = new.iter().find(|new| new.version > from.version);
            let to = to.or(new.last())?.version.clone();
            Some(Move { from, to })
        })
        .collect()
    }

    fn has_version(&self, package: &Locked) -> bool {
        let same = |own: &Locked| own.name == package.name && own.version == package.version;
        self.packages.iter().any(same)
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
            packages: packages.collect::<Result<_>>()?,
        })
    }
}

impl Locked {
    pub fn from_entry(entry: &Table) -> Result<Self> {
        let field = |key| entry.get(key)?.as_str();
        let required = |key| field(key).context("Cargo.lock is malformed");
        Ok(Self {
            name: required("name")?.to_owned(),
            version: required("version")?.parse()?,
            source: field("source").map(|source| Source {
                repr: source.to_owned(),
            }),
        })
    }

    pub fn is_from_default_registry(&self) -> bool {
        self.source.as_ref().is_some_and(Source::is_crates_io)
    }

    /// Whether it is one of the crates that this tool carries, or that another release of it did.
    pub fn is_bundled(&self) -> bool {
        self.source.is_none() && self.version.build.split('.').next() == Some(BUNDLED)
    }

    pub fn git_url(&self) -> Option<&str> {
        let location = self.source.as_ref()?.repr.strip_prefix("git+")?;
        location.split(['?', '#']).next()
    }

    /// The version and where it is from, for a message.
    pub fn describe(&self) -> String {
        let source = self.source.as_ref().map_or("a path", |source| &source.repr);
        format!("{} {} from {source}", self.name, self.version)
    }
}

impl fmt::Display for Move<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            out,
            "{} {} to {}",
            self.from.name, self.from.version, self.to
        )
    }
}
