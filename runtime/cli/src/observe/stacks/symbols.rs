//! Names the functions and lines of a stack, inlined ones included.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use addr2line::Loader;
use serde::{Deserialize, Serialize};

use super::SymbolFiles;
use super::binary::Binary;
use super::unwind::Address;
use crate::observe::reading::Text;

/// The functions that call a task's future, or that of a `block_on`.
const POLLERS: [&str; 2] = [
    "flyball::raw::cell::advance",
    "flyball::executor::block_on::",
];

const PLATFORM_CRATES: [&str; 7] = [
    "alloc",
    "core",
    "std",
    "tokio",
    "flyball",
    "flyball_control",
    "flyball_tokio",
];

/// Parts of the paths of the sources that Cargo fetches.
const FETCHED: [&str; 2] = ["/registry/src/", "/git/checkouts/"];

/// Whose code a function is, from the least interesting on.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Owner {
    /// The standard library's, the runtime's, or not Rust.
    Platform,
    /// A dependency's, or one without line tables.
    Other,
    Program,
}

#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Frame {
    pub function: Text,
    /// Its file and line.
    pub place: Option<Text>,
    pub owner: Owner,
}

pub struct Symbols {
    files: SymbolFiles,
    loaded: HashMap<Arc<Binary>, Option<Loader>>,
    /// The innermost first.
    known: HashMap<Address, Vec<Frame>>,
}

impl Symbols {
    pub fn new(files: &SymbolFiles) -> Self {
        Self::knowing(HashMap::new(), files)
    }

    pub(super) fn knowing(known: HashMap<Address, Vec<Frame>>, files: &SymbolFiles) -> Self {
        Self {
            files: files.clone(),
            loaded: HashMap::new(),
            known,
        }
    }

    /// The functions that an instruction is in, the innermost first. None may be known.
    pub(super) fn at(&mut self, address: &Address) -> &[Frame] {
        self.known.entry(address.clone()).or_insert_with(|| {
            let load = || Loader::new(self.files.find(&address.binary)?.path).ok();
            let file = (self.loaded.entry(Arc::clone(&address.binary))).or_insert_with(load);
            (file.as_ref()).map_or_else(Vec::new, |file| look_up(file, address.in_file))
        })
    }

    /// The outermost comes first, and the runtime's frames around the poll are left out.
    pub fn frames(&mut self, innermost_first: &[Address]) -> Vec<Frame> {
        let mut frames = Vec::new();
        for address in innermost_first {
            match self.at(address) {
                [] => frames.push(Frame::new(&format!("[{}]", address.binary.name()), None)),
                known => frames.extend_from_slice(known),
            }
        }
        let is_poller = |it: &Frame| {
            POLLERS
                .iter()
                .any(|name| it.function.as_str().starts_with(name))
        };
        frames.truncate(frames.iter().position(is_poller).unwrap_or(frames.len()));
        let outermost = frames.iter().rposition(|it| it.owner > Owner::Platform);
        frames.truncate(outermost.map_or(frames.len(), |index| index + 1));
        frames.reverse();
        frames
    }
}

/// The frame that a stack is known by: the innermost of those most likely to be the program's own.
pub fn leading(outermost_first: &[Frame]) -> Option<&Frame> {
    outermost_first.iter().max_by_key(|it| it.owner)
}

fn look_up(file: &Loader, address: u64) -> Vec<Frame> {
    let mut frames = Vec::new();
    if let Ok(mut found) = file.find_frames(address) {
        while let Ok(Some(frame)) = found.next() {
            let place = frame.location.and_then(|it| Some((it.file?, it.line)));
            let name = frame.function.as_ref().and_then(|it| it.demangle().ok());
            frames.extend(name.map(|name| Frame::new(&name, place)));
        }
    }
    if frames.is_empty() {
        let symbol = file.find_symbol(address);
        let name = symbol.map(|it| addr2line::demangle_auto(it.into(), None));
        frames.extend(name.map(|name| Frame::new(&name, None)));
    }
    frames
}

impl Frame {
    fn new(function: &str, place: Option<(&str, Option<u32>)>) -> Self {
        let path = function.trim_start_matches(['<', '&']).split_once("::");
        let owner = match (path, place) {
            (None, _) => Owner::Platform,
            (_, Some((file, _))) if file.starts_with("/rustc/") => Owner::Platform,
            (Some((name, _)), _) if PLATFORM_CRATES.contains(&name) => Owner::Platform,
            (_, Some((file, _))) if !FETCHED.iter().any(|it| file.contains(it)) => Owner::Program,
            _ => Owner::Other,
        };
        let here = std::env::current_dir().unwrap_or_default();
        let place = place.map(|(file, line)| {
            let file = Path::new(file)
                .strip_prefix(&here)
                .unwrap_or(Path::new(file));
            let line = line.map(|line| format!(":{line}")).unwrap_or_default();
            Text::from(format!("{}{line}", file.display()))
        });
        Self {
            function: function.replace("::{{closure}}", "").into(),
            place,
            owner,
        }
    }
}
