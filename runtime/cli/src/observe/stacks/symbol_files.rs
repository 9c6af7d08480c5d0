//! Finds the file that names a binary's functions. Any but the binary itself is known by its build
//! id, since the names of another build would be wrong and look right.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;

use super::binary::{Binary, Detail, ElfFile};
use crate::report::{self, problem};

/// Where debuggers look, and packages of debug symbols install.
const SYSTEM_DIRECTORY: &str = "/usr/lib/debug";

const HOW_TO_MAKE_ONE: &str = "give the file that `objcopy --only-keep-debug` made from this very \
    build before it was stripped, or the unstripped binary";

const HOW_TO_GET_AN_ID: &str = "link the program with `-C link-arg=-Wl,--build-id`";

/// What `--symbols` named.
#[derive(Clone, Default)]
pub struct SymbolFiles {
    files: Vec<ElfFile>,
    directories: Vec<PathBuf>,
}

impl SymbolFiles {
    pub fn new(paths: &[PathBuf]) -> Result<Self> {
        let mut given = Self::default();
        for path in paths {
            if path.is_dir() {
                given.directories.push(path.clone());
                continue;
            }
            let file = ElfFile::open(path).map_err(|it| refusal(path, it, HOW_TO_MAKE_ONE))?;
            if file.detail == Detail::Stripped {
                return Err(refusal(path, "it has no symbols", HOW_TO_MAKE_ONE));
            } else if file.build_id.is_none() {
                return Err(refusal(path, "it has no build id", HOW_TO_GET_AN_ID));
            }
            given.files.push(file);
        }
        Ok(given)
    }

    /// Refuses a file that is for none of the `binaries`.
    pub fn check(&self, binaries: &[Arc<Binary>]) -> Result<()> {
        let is_stray = |file: &&ElfFile| binaries.iter().all(|it| it.build_id != file.build_id);
        let Some(stray) = self.files.iter().find(is_stray) else {
            return Ok(());
        };
        let Some(program) = binaries.iter().find(|it| it.is_program) else {
            let cause = "the profile has no stacks to name";
            return Err(refusal(&stray.path, cause, "leave out `--symbols`"));
        };
        let name = program.name();
        Err(
            match stray.build_id.as_ref().zip(program.build_id.as_ref()) {
                Some((its, wanted)) => {
                    let cause =
                        format_args!("its build id is {its}, and that of {name} is {wanted}");
                    refusal(&stray.path, cause, HOW_TO_MAKE_ONE)
                }
                None => {
                    let cause = format_args!("{name} has no build id to match it by");
                    refusal(&stray.path, cause, HOW_TO_GET_AN_ID)
                }
            },
        )
    }

    pub fn warn_if_nameless(&self, binaries: &[Arc<Binary>]) {
        let mut seen = HashSet::new();
        for program in (binaries.iter()).filter(|it| it.is_program && seen.insert(*it)) {
            if (self.find(program)).is_none_or(|it| it.detail == Detail::Stripped) {
                let fix = match &program.build_id {
                    Some(id) => format!("pass `--symbols` the symbol file with build id {id}"),
                    None => format!("{HOW_TO_GET_AN_ID}, and keep its symbol file"),
                };
                let name = program.name();
                report::warning(format_args!("no symbols were found for {name}; {fix}"));
            }
        }
    }

    /// The best of the files that `--symbols` has for `binary`.
    pub fn given(&self, binary: &Binary) -> Option<ElfFile> {
        let inside = |directory: &PathBuf| {
            let entries = directory.read_dir().into_iter().flatten().flatten();
            (entries.map(|it| it.path())).chain(by_build_id(directory, binary))
        };
        let named = self.files.iter().map(|it| it.path.clone());
        let paths = named.chain(self.directories.iter().flat_map(inside));
        let best = matching(paths, binary).max_by_key(|it| it.detail);
        best.filter(|it| it.detail > Detail::Stripped)
    }

    /// That, or else the best that this machine has.
    pub fn find(&self, binary: &Binary) -> Option<ElfFile> {
        self.given(binary).or_else(|| {
            let path = binary.path.as_str();
            let usual = [path.into(), format!("{path}.debug").into()].into_iter();
            let usual = usual.chain(by_build_id(Path::new(SYSTEM_DIRECTORY), binary));
            let itself = binary.at_hand.iter().flat_map(|it| ElfFile::open(it));
            // Of equals, this takes the last.
            (matching(usual, binary).chain(itself)).max_by_key(|it| it.detail)
        })
    }
}

fn matching(
    paths: impl Iterator<Item = PathBuf>,
    binary: &Binary,
) -> impl Iterator<Item = ElfFile> {
    let files = paths.flat_map(|path| ElfFile::open(&path));
    files.filter(|it| it.build_id.is_some() && it.build_id == binary.build_id)
}

/// The layout that debuggers use.
fn by_build_id(directory: &Path, binary: &Binary) -> Option<PathBuf> {
    let (first, rest) = binary.build_id.as_ref()?.as_str().split_at_checked(2)?;
    Some(directory.join(format!(".build-id/{first}/{rest}.debug")))
}

fn refusal(path: &Path, cause: impl std::fmt::Display, fix: &str) -> anyhow::Error {
    problem(
        format_args!("the symbol file {path:?} is refused: {cause}"),
        fix,
    )
}
