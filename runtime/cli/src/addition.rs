//! Tables that we add to a project's settings, such as patches, and how they go into a manifest
//! and come out again.

use std::ops::Range;
use std::path::{MAIN_SEPARATOR, Path};

use anyhow::{Context, Result};
use percent_encoding::percent_decode_str;
use toml_edit::{Document, DocumentMut, InlineTable, Item, Key};

use crate::files::line_end;
use crate::manifest::{entries, table};
use crate::report::problem;

const REGISTRY: &str = "crates-io";

/// The comment on the header of each table that [`append`] writes.
const MARK: &str = "# added by `cargo flyball adopt`";

pub struct Addition {
    path: Vec<String>,
    settings: InlineTable,
}

impl Addition {
    pub fn new(path: &[&str], settings: InlineTable) -> Self {
        let path = path.iter().map(|&key| key.to_owned()).collect();
        Self { path, settings }
    }

    pub fn path_patch(registry: &str, name: &str, path: &Path) -> Self {
        // Forward slashes work on every platform that the project may be cloned to.
        let path = path.to_string_lossy().replace(MAIN_SEPARATOR, "/");
        let source = InlineTable::from_iter([("path", path)]);
        Self::new(&["patch", registry, name], source)
    }

    /// For a lock file's `git+URL?branch=NAME#COMMIT`. The lock file goes on pinning the commit.
    pub fn git_patch(registry: &str, name: &str, locked_source: &str) -> Option<Self> {
        let (location, _commit) = locked_source.strip_prefix("git+")?.rsplit_once('#')?;
        let (url, reference) = location.split_once('?').unwrap_or((location, ""));
        let mut source = InlineTable::from_iter([("git", url)]);
        if let Some((kind, value)) = reference.split_once('=') {
            source.insert(
                kind,
                (*percent_decode_str(value).decode_utf8_lossy()).into(),
            );
        }
        Some(Self::new(&["patch", registry, name], source))
    }

    /// Adds the table to a document of our own.
    pub fn apply(&self, document: &mut DocumentMut) {
        let path: Vec<_> = self.path.iter().map(String::as_str).collect();
        table(document, &path).extend(self.settings.clone());
    }
}

/// How `documents` name the default registry under `[patch]`, which may be by its index's URL.
/// Of two tables for one registry, Cargo silently drops one.
pub fn registry_key<'a>(documents: impl IntoIterator<Item = &'a DocumentMut>) -> String {
    let mut tables = documents.into_iter().flat_map(registry_patches);
    tables.next().map_or(REGISTRY, |(key, _)| key).to_owned()
}

/// Whether a manifest or a configuration file patches the default registry's `package`.
pub fn is_patched(document: &DocumentMut, package: &str) -> bool {
    registry_patches(document)
        .flat_map(|(_, patches)| entries(Some(patches)))
        .any(|(key, patch)| patch.get("package").and_then(Item::as_str).unwrap_or(key) == package)
}

fn registry_patches(document: &DocumentMut) -> impl Iterator<Item = (&str, &Item)> {
    entries(document.get("patch"))
        .filter(|(key, _)| *key == REGISTRY || key.ends_with("/rust-lang/crates.io-index"))
}

/// Adds the tables after the last line, and changes no other byte. TOML allows each beside an
/// existing parent, such as `[patch.crates-io]`, unless that is written inline.
pub fn append(manifest: &str, additions: &[Addition]) -> Result<String> {
    let eol = line_end(manifest);
    let body = strip_line_end(manifest);
    let mut text = body.to_owned();
    for Addition { path, settings } in additions {
        let keys: Vec<_> = path.iter().map(|key| Key::new(key).to_string()).collect();
        text += &format!("{eol}{eol}[{}] {MARK}", keys.join("."));
        for (key, value) in settings {
            text += &format!("{eol}{key} = {value}");
        }
        if Document::parse(&text).is_err() {
            let parent = keys[..keys.len() - 1].join(".");
            return Err(problem(
                format_args!(
                    "the manifest's {parent} is an inline table, which cannot be added to"
                ),
                format_args!("write it under a [{parent}] header"),
            ));
        }
    }
    Ok(text + &manifest[body.len()..])
}

/// Undoes [`append`], wherever its tables have moved since.
pub fn strip(manifest: &str) -> Result<String> {
    let document = Document::parse(manifest).context("could not parse Cargo.toml")?;
    let mut ours = Vec::new();
    let mut unvisited = vec![document.as_item()];
    while let Some(item) = unvisited.pop() {
        ours.extend(appended(manifest, item));
        unvisited.extend(entries(Some(item)).map(|(_, child)| child));
    }
    ours.sort_by_key(|lines| lines.start);

    let mut text = manifest.to_owned();
    for lines in ours.into_iter().rev() {
        text.replace_range(lines, "");
    }
    Ok(text)
}

/// The bytes of `item` with the blank line before it, if [`append`] wrote it.
fn appended(manifest: &str, item: &Item) -> Option<Range<usize>> {
    let table = item.as_table().filter(|table| !table.is_implicit())?;
    let header = table.span()?;
    let line = manifest[header.start..].lines().next()?;
    if !(line.starts_with('[') && line.contains(MARK)) {
        return None;
    }
    let last_value = table
        .iter()
        .filter_map(|(_, setting)| Some(setting.as_value()?.span()?.end))
        .max()?;
    let end = last_value + manifest[last_value..].lines().next().map_or(0, str::len);
    let before = manifest[..header.start].trim_end_matches([' ', '\t']);
    Some(strip_line_end(strip_line_end(before)).len()..end)
}

fn strip_line_end(text: &str) -> &str {
    text.strip_suffix("\r\n")
        .or(text.strip_suffix('\n'))
        .unwrap_or(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn patches() -> [Addition; 2] {
        let git = Addition::git_patch(REGISTRY, "flyball", "git+file:///a%20b?branch=fix%2Fx#0123");
        let path = Addition::path_patch(REGISTRY, "tokio", Path::new("it's a/\"path\""));
        [path, git.unwrap()]
    }

    fn assert_patched(manifest: &str) {
        let document: DocumentMut = manifest.parse().unwrap();
        let patches = &document["patch"][REGISTRY];
        assert_eq!(patches["tokio"]["path"].as_str(), Some("it's a/\"path\""));
        assert_eq!(patches["flyball"]["git"].as_str(), Some("file:///a%20b"));
        assert_eq!(patches["flyball"]["branch"].as_str(), Some("fix/x"));
    }

    #[test]
    fn append_only_adds_and_strip_restores_every_byte() {
        let bodies = [
            "[package] # why\nname   = 'é'\n# the end",
            "\u{feff}[package]\nname = 'a'",
            "[patch.crates-io]\nlog = { path = 'log' }\n\n[package]\nname = 'a'",
            "[patch.crates-io.log]\npath = 'log'",
            "[patch]\ncrates-io.log.path = 'log'",
        ];
        for body in bodies {
            for (eol, ending) in ["\n", "\r\n"]
                .into_iter()
                .flat_map(|eol| [0, 1, 3].map(|n| (eol, n)))
            {
                let body = body.replace('\n', eol);
                let original = body.clone() + &eol.repeat(ending);
                let adopted = append(&original, &patches()).unwrap();
                assert_patched(&adopted);
                assert!(adopted.starts_with(&body));
                assert_eq!(adopted.matches('\n').count(), adopted.matches(eol).count());
                assert_eq!(strip(&adopted).unwrap(), original);
            }
        }
    }

    #[test]
    fn strip_keeps_what_was_added_since() {
        let later = "\n# mine\n[patch.crates-io]\nlog = { path = 'log' }\n";
        let edited = append("[package]\n", &patches()).unwrap() + later;
        assert_eq!(strip(&edited).unwrap(), format!("[package]\n{later}"));
    }

    #[test]
    fn a_patch_is_known_by_its_package_not_its_key() {
        let document = "[patch.crates-io]\nfork = { package = 'tokio', path = 'x' }"
            .parse()
            .unwrap();
        assert!(is_patched(&document, "tokio"));
        assert!(!is_patched(&document, "fork"));
    }
}
