//! Profiles in files: those of `profile --save`, and those that a program keeps in
//! `FLYBALL_PROFILE_DIR`, which are a report and beside it a recording of stacks.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use fs_err as fs;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::reading::{self, FORMAT, Reading};
use super::stacks::{self, SavedStacks, SymbolFiles, Unwound};
use crate::report::{self, problem};

const REPORT_EXTENSION: &str = "json";
const RECORDING_EXTENSION: &str = "stacks";

pub struct Profile {
    pub reading: Reading,
    pub stacks: Unwound,
}

/// What happened between two reports, which are kept as the program gave them.
#[derive(Serialize, Deserialize)]
pub struct Saved {
    format: u32,
    earlier: Value,
    latest: Value,
    stacks: SavedStacks,
}

impl Saved {
    pub fn new(earlier: &[u8], latest: &[u8], stacks: SavedStacks) -> Result<Self> {
        Ok(Self {
            format: FORMAT,
            earlier: serde_json::from_slice(earlier)?,
            latest: serde_json::from_slice(latest)?,
            stacks,
        })
    }

    pub fn open(self) -> Result<Profile> {
        let earlier = Reading::deserialize(self.earlier)?;
        Ok(Profile {
            reading: Reading::deserialize(self.latest)?.since(&earlier),
            stacks: self.stacks.open()?,
        })
    }
}

/// The profile in a file, or those in a directory, the oldest first.
pub fn load(path: &Path, files: &SymbolFiles) -> Result<Vec<Profile>> {
    let mut profiles = Vec::new();
    if fs::metadata(path)?.is_dir() {
        for file in reports_in(path)? {
            match load_file(&file) {
                Ok(profile) => profiles.push(profile),
                Err(error) => report::warning(format_args!("{error:#}")),
            }
        }
    } else if path.extension().is_some_and(|it| it == RECORDING_EXTENSION) {
        profiles.push(load_file(&path.with_extension(REPORT_EXTENSION))?);
    } else {
        profiles.push(load_file(path)?);
    }
    if profiles.is_empty() {
        return Err(problem(
            format_args!("there is no profile in {path:?}"),
            "name the directory that FLYBALL_PROFILE_DIR named, or a file from `profile --save`",
        ));
    }
    let all_stacks = || profiles.iter().map(|it| &it.stacks);
    files.check(&Vec::from_iter(
        all_stacks().flat_map(|it| it.binaries.clone()),
    ))?;
    files.warn_if_nameless(&Vec::from_iter(all_stacks().flat_map(Unwound::unnamed)));
    Ok(profiles)
}

fn reports_in(directory: &Path) -> Result<Vec<PathBuf>> {
    let mut reports = Vec::new();
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        let path = entry.path();
        if path.extension().is_some_and(|it| it == REPORT_EXTENSION) {
            reports.push((entry.metadata()?.modified()?, path));
        }
    }
    reports.sort();
    Ok(reports.into_iter().map(|(_, path)| path).collect())
}

fn load_file(path: &Path) -> Result<Profile> {
    let json = fs::read(path)?;
    parse(&json, &path.with_extension(RECORDING_EXTENSION))
        .with_context(|| format!("{path:?} is not a profile that can be shown"))
}

fn parse(json: &[u8], recording: &Path) -> Result<Profile> {
    reading::check_format(json)?;
    let contents: Value = serde_json::from_slice(json)?;
    if contents.get("latest").is_some() {
        return Saved::deserialize(contents)?.open();
    }
    Ok(Profile {
        reading: Reading::deserialize(contents)?,
        stacks: match recording.exists() {
            true => stacks::replay(recording),
            false => Unwound::default(),
        },
    })
}
