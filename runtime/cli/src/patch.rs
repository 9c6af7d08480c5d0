//! Entries of `[patch.crates-io]`, and how they go into a manifest and come out again.

use std::ops::Range;
use std::path::{MAIN_SEPARATOR, Path};

use anyhow::{Context, Result};
use percent_encoding::percent_decode_str;
use toml_edit::{Document, DocumentMut, InlineTable, Item};

use crate::files::line_end;
use crate::manifest::{entries, table};

const REGISTRY: &str = "crates-io";

/// The comment on the header of each table that [`append`] writes.
const MARK: &str = "# added by `cargo flyball adopt`";

#[derive(Clone)]
pub struct Patch {
    name: &'static str,
    source: InlineTable,
}

impl Patch {
    pub fn path(name: &'static str, path: &Path) -> Self {
        // Forward slashes work on every platform that the project may be cloned to.
        let path = path.to_string_lossy().replace(MAIN_SEPARATOR, "/");
        Self {
            name,
            source: InlineTable::from_iter([("path", path)]),
        }
    }

    /// For a lock file's `git+URL?branch=NAME#COMMIT`. The lock file goes on pinning the commit.
    pub fn git(name: &'static str, locked_source: &str) -> Option<Self> {
        let (location, _commit) = locked_source.strip_prefix("git+")?.rsplit_once('#')?;
        let (url, reference) = location.split_once('?').unwrap_or((location, ""));
        let mut source = InlineTable::from_iter([("git", url)]);
        if let Some((kind, value)) = reference.split_once('=') {
            source.insert(
                kind,
                (*percent_decode_str(value).decode_utf8_lossy()).into(),
            );
        }
        Some(Self { name, source })
    }
}

/// Whether a manifest or a configuration file patches the default registry's `package`.
pub fn is_patched(document: &DocumentMut, package: &str) -> bool {
    entries(document.get("patch"))
        .filter(|(registry, _)| *registry == REGISTRY || registry.contains("crates.io"))
        .flat_map(|(_, patches)| entries(Some(patches)))
        .any(|(key, patch)| patch.get("package").and_then(Item::as_str).unwrap_or(key) == package)
}

/// Adds the patches to any manifest, without regard for its layout.
pub fn apply(manifest: &str, patches: &[Patch]) -> Result<String> {
    let mut document: DocumentMut = manifest.parse()?;
    for patch in patches {
        table(&mut document, &["patch", REGISTRY])[patch.name] = patch.source.clone().into();
    }
    Ok(document.to_string())
}

/// Adds the patches after the last line, and changes no other byte. Each is a table of its own,
/// which TOML allows beside an existing `[patch.crates-io]` unless that is written inline.
pub fn append(manifest: &str, patches: &[Patch]) -> Option<String> {
    let eol = line_end(manifest);
    let body = strip_line_end(manifest);
    let mut text = body.to_owned();
    for Patch { name, source } in patches {
        text += &format!("{eol}{eol}[patch.{REGISTRY}.{name}] {MARK}");
        for (key, value) in source {
            text += &format!("{eol}{key} = {value}");
        }
    }
    text += &manifest[body.len()..];
    Document::parse(&text).is_ok().then_some(text)
}

/// Undoes [`append`], wherever its tables have moved since.
pub fn strip(manifest: &str) -> Result<String> {
    let document = Document::parse(manifest).context("could not parse Cargo.toml")?;
    let patches = entries(document.get("patch").and_then(|all| all.get(REGISTRY)));
    let mut ours: Vec<_> = patches
        .filter_map(|(_, patch)| appended(manifest, patch))
        .collect();
    ours.sort_by_key(|lines| lines.start);

    let mut text = manifest.to_owned();
    for lines in ours.into_iter().rev() {
        text.replace_range(lines, "");
    }
    Ok(text)
}

/// The bytes of `patch` with the blank line before it, if [`append`] wrote it.
fn appended(manifest: &str, patch: &Item) -> Option<Range<usize>> {
    let patch = patch.as_table()?;
    let header = patch.span()?;
    if !manifest[header.start..].lines().next()?.contains(MARK) {
        return None;
    }
    let last_value = patch
        .iter()
        .filter_map(|(_, value)| Some(value.span()?.end))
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

    fn patches() -> [Patch; 2] {
        let git = Patch::git("flyball", "git+file:///a%20b?branch=fix%2Fx#0123").unwrap();
        [Patch::path("tokio", Path::new("it's a/\"path\"")), git]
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
    fn an_inline_table_can_be_applied_to_but_not_appended_to() {
        let manifest = "[patch]\ncrates-io = { log = { path = 'log' } }\n";
        assert_eq!(append(manifest, &patches()), None);
        let applied = apply(manifest, &patches()).unwrap();
        assert_patched(&applied);
        assert!(is_patched(&applied.parse().unwrap(), "log"));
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
