//! Names the functions and lines of a stack, inlined ones included.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use addr2line::Loader;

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
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Owner {
    /// The standard library's, the runtime's, or not Rust.
    Platform,
    /// A dependency's, or one without line tables.
    Other,
    Program,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Frame {
    pub function: Text,
    /// Its file and line.
    pub place: Option<Text>,
    pub owner: Owner,
}

#[derive(Default)]
pub struct Symbols {
    files: HashMap<Arc<Path>, Option<Loader>>,
    /// The innermost first.
    known: HashMap<Address, Vec<Frame>>,
}

impl Symbols {
    /// The outermost comes first, and the runtime's frames around the poll are left out.
    pub fn frames(&mut self, innermost_first: &[Address]) -> Vec<Frame> {
        let mut frames = Vec::new();
        for address in innermost_first {
            let known = self.known.entry(address.clone()).or_insert_with(|| {
                let file = self.files.entry(Arc::clone(&address.file));
                look_up(
                    file.or_insert_with(|| Loader::new(&address.file).ok())
                        .as_ref(),
                    address,
                )
            });
            frames.extend_from_slice(known);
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

fn look_up(file: Option<&Loader>, address: &Address) -> Vec<Frame> {
    let mut frames = Vec::new();
    if let Some(Ok(mut found)) = file.map(|it| it.find_frames(address.in_file)) {
        while let Ok(Some(frame)) = found.next() {
            let place = frame.location.and_then(|it| Some((it.file?, it.line)));
            let name = frame.function.as_ref().and_then(|it| it.demangle().ok());
            frames.extend(name.map(|name| Frame::new(&name, place)));
        }
    }
    if frames.is_empty() {
        let symbol = file.and_then(|it| it.find_symbol(address.in_file));
        let name = symbol.map(|it| addr2line::demangle_auto(it.into(), None).into_owned());
        let file_name = address.file.file_name().unwrap_or_default();
        let name = name.unwrap_or_else(|| format!("[{}]", file_name.display()));
        frames.push(Frame::new(&name, None));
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
