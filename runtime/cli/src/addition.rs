//! Tables that we add to a project's settings, such as patches, and how they go into a manifest
//! and come out again.

use std::ops::Range;
use std::path::{MAIN_SEPARATOR, Path};

use anyhow::{Context, Result};
use cargo_metadata::semver::Version;
use percent_encoding::percent_decode_str;
use toml_edit::{Document, DocumentMut, InlineTable, Item, Key, Table, TableLike};

use crate::files::line_end;
use crate::manifest::{entries, table};
use crate::report::problem;

const REGISTRY: &str = "crates-io";

/// The comment on the header of each table that [`append`] writes.
const MARK: &str = "# added by `cargo flyball adopt`";

/// What [`set_aside`] puts before each line.
const SET_ASIDE: &str = "# set aside by `cargo flyball adopt`: ";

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
        let mut text = path.to_string_lossy().into_owned();
        // Forward slashes work on every platform that the project may be cloned to. An absolute
        // path serves one machine, and on Windows its prefix may allow none.
        if path.is_relative() {
            text = text.replace(MAIN_SEPARATOR, "/");
        }
        let source = InlineTable::from_iter([("path", text)]);
        Self::new(&["patch", registry, name], source)
    }

    /// Cargo then refuses a package of any other version at the patch's path.
    pub fn of_version(mut self, version: &Version) -> Self {
        self.settings
            .insert("version", format!("={version}").into());
        self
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
    let tables = (documents.into_iter()).flat_map(|document| entries(document.get("patch")));
    let mut keys = tables.map(|(key, _)| key);
    let key = keys.find(|key| is_default_registry(key));
    key.unwrap_or(REGISTRY).to_owned()
}

pub fn is_default_registry(key: &str) -> bool {
    key == REGISTRY || key.ends_with("/rust-lang/crates.io-index")
}

/// Whether a manifest or a configuration file patches the default registry's `package`.
pub fn is_patched(document: &DocumentMut, package: &str) -> bool {
    patches_of(document, package).any(|(source, _, _)| is_default_registry(source))
}

/// Each patch of `package`, with the key of the source that it patches and its own key.
pub fn patches_of<'a>(
    document: &'a Table,
    package: &'a str,
) -> impl Iterator<Item = (&'a str, &'a str, &'a Item)> {
    entries(document.get("patch"))
        .flat_map(|(source, all)| entries(Some(all)).map(move |(key, patch)| (source, key, patch)))
        .filter(move |(_, key, patch)| {
            patch.get("package").and_then(Item::as_str).unwrap_or(key) == package
        })
}

/// Turns the lines that patch `package` into comments, which [`strip`] turns back.
pub fn set_aside(manifest: &str, package: &str) -> Result<String> {
    let document = Document::parse(manifest).context("could not parse Cargo.toml")?;
    let mut spans = Vec::new();
    for (_, _, patch) in patches_of(&document, package) {
        // A dotted table has no line of its own, and other entries may lie between its values.
        let is_dotted = patch.as_table_like().is_some_and(TableLike::is_dotted);
        spans.extend(patch.span().filter(|_| !is_dotted));
        spans.extend(entries(Some(patch)).filter_map(|(_, setting)| setting.span()));
    }
    let mut text = String::new();
    let mut start = 0;
    for line in manifest.split_inclusive('\n') {
        let end = start + line.len();
        if spans
            .iter()
            .any(|span| span.start < end && start < span.end)
        {
            text += SET_ASIDE;
        }
        text += line;
        start = end;
    }
    Ok(text)
}

/// Adds the tables after the last line, and changes no other byte. TOML allows each beside an
/// existing parent, such as `[patch.crates-io]`, unless that is written inline.
/// The first table's comment ends with `remark`.
pub fn append(manifest: &str, additions: &[Addition], mut remark: &str) -> Result<String> {
    let eol = line_end(manifest);
    let body = strip_line_end(manifest);
    let mut text = body.to_owned();
    for Addition { path, settings } in additions {
        let keys: Vec<_> = path.iter().map(|key| Key::new(key).to_string()).collect();
        text += &format!("{eol}{eol}[{}] {MARK}", keys.join("."));
        text += std::mem::take(&mut remark);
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

/// Undoes [`set_aside`], and [`append`] wherever its tables have moved since.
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
    Ok(text.replace(SET_ASIDE, ""))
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
                let adopted = append(&original, &patches(), "; a remark").unwrap();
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
        let edited = append("[package]\n", &patches(), "").unwrap() + later;
        assert_eq!(strip(&edited).unwrap(), format!("[package]\n{later}"));
    }

    #[test]
    fn a_patch_of_the_projects_is_set_aside_however_it_is_written() {
        let patches_of_tokio = [
            "[patch.crates-io]\ntokio = { git = 'x', rev = 'y' } # why\nlog.path = 'log'\n",
            "[patch.crates-io]\ntokio.git = 'x'\nlog.path = 'log'\ntokio.rev = 'y'\n",
            "[patch.crates-io.tokio]\r\ngit = 'x'\r\n[patch.crates-io.log]\r\npath = 'log'",
        ];
        for original in patches_of_tokio {
            let adopted = append(&set_aside(original, "tokio").unwrap(), &patches(), "").unwrap();
            assert_patched(&adopted);
            assert!(is_patched(&adopted.parse().unwrap(), "log"), "{adopted}");
            assert_eq!(strip(&adopted).unwrap(), original);
        }
    }

    #[test]
    fn a_patch_names_the_same_directory_as_its_path() {
        let here = std::env::temp_dir();
        let plain = crate::files::canonical(&here).unwrap();
        assert!(!plain.to_string_lossy().contains('?'), "{plain:?}");
        // On Windows the second begins with `\\?\`.
        for path in [plain, here.canonicalize().unwrap()] {
            let patch = Addition::path_patch(REGISTRY, "tokio", &path);
            assert_eq!(patch.settings["path"].as_str(), path.to_str());
        }
        let relative = Addition::path_patch(REGISTRY, "tokio", &Path::new("a").join("b"));
        assert_eq!(relative.settings["path"].as_str(), Some("a/b"));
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
