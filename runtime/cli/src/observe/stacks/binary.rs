//! A program or library that a process had loaded, and what a file can tell of one.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use object::{Object, ObjectSection, ReadCache};
use serde::{Deserialize, Serialize};

use crate::observe::reading::Text;

#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Binary {
    /// Where the process had it.
    pub path: Text,
    /// A hash that the linker puts in a binary, and that its symbol file keeps, in hexadecimal.
    pub build_id: Option<Text>,
    pub is_program: bool,
    /// Where that very file can be read, if the process was on this machine just now.
    #[serde(skip)]
    pub at_hand: Option<PathBuf>,
}

impl Binary {
    pub fn name(&self) -> &str {
        self.path.as_str().rsplit('/').next().unwrap_or_default()
    }
}

/// How well a file names addresses, from the worst on.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Detail {
    /// Only what a library exports.
    Stripped,
    Functions,
    /// Inlined functions and lines too.
    Lines,
}

#[derive(Clone)]
pub struct ElfFile {
    pub path: PathBuf,
    pub build_id: Option<Text>,
    pub detail: Detail,
}

impl ElfFile {
    pub fn open(path: &Path) -> Result<Self> {
        // A stored profile names paths, and to open a pipe would wait for ever.
        anyhow::ensure!(path.metadata()?.is_file(), "it is not a file");
        let contents = ReadCache::new(File::open(path)?);
        let file = object::File::parse(&contents).ok();
        let file = file.context("it is not a whole ELF file")?;
        let has = |name| file.section_by_name(name).is_some_and(|it| it.size() > 0);
        Ok(Self {
            path: path.to_owned(),
            build_id: build_id(&file),
            detail: match (has(".debug_info"), has(".symtab")) {
                (true, _) => Detail::Lines,
                (false, true) => Detail::Functions,
                (false, false) => Detail::Stripped,
            },
        })
    }
}

pub fn build_id<'a>(file: &impl Object<'a>) -> Option<Text> {
    let bytes = file.build_id().ok()??.iter();
    Some(String::from_iter(bytes.map(|byte| format!("{byte:02x}"))).into())
}
