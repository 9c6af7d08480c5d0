//! What a rule's patterns are compared with, and how.

use std::iter::once;

use crate::raw::plain_name;

/// The part of a task that a pattern is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Subject {
    Future,
    SpawnedAt,
    Crate,
    Task,
    Route,
}

impl Subject {
    pub(super) const ALL: [Self; 5] = [
        Self::Future,
        Self::SpawnedAt,
        Self::Crate,
        Self::Task,
        Self::Route,
    ];

    pub(super) fn key(self) -> &'static str {
        match self {
            Self::Future => "future",
            Self::SpawnedAt => "spawned_at",
            Self::Crate => "crate",
            Self::Task => "task",
            Self::Route => "route",
        }
    }

    /// One spelling for all that mean the same.
    fn normalise(self, text: &str) -> String {
        match self {
            Self::Future => plain_name(text.trim()),
            Self::SpawnedAt => (text.trim().replace('\\', "/").trim_start_matches("./")).to_owned(),
            Self::Crate => text.trim().replace('-', "_"),
            Self::Task => text.to_owned(),
            Self::Route => text.trim().to_owned(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Pattern {
    pub(super) subject: Subject,
    pub(super) written: String,
    glob: String,
}

/// What the tasks of one future type from one place have in common, in every form that a pattern
/// may give it.
pub(super) struct Site {
    futures: Vec<String>,
    places: Vec<String>,
    package: Option<String>,
}

impl Pattern {
    pub(super) fn new(subject: Subject, written: &str) -> Self {
        Self {
            subject,
            written: written.to_owned(),
            glob: subject.normalise(written),
        }
    }

    pub(super) fn matches_site(&self, site: &Site) -> bool {
        let forms = match self.subject {
            Subject::Future => &site.futures[..],
            Subject::SpawnedAt => &site.places[..],
            Subject::Crate => site.package.as_slice(),
            Subject::Task | Subject::Route => &[],
        };
        // In full, the future of `async fn a` is `a::{{closure}}`, which `a::*` matches.
        let function = (self.glob.strip_suffix("::*")).filter(|_| self.subject == Subject::Future);
        let mut globs = once(&*self.glob).chain(function);
        globs.any(|glob| forms.iter().any(|form| fits(glob, form)))
    }

    pub(super) fn matches_name(&self, subject: Subject, name: &str) -> bool {
        self.subject == subject && fits(&self.glob, name)
    }
}

impl Site {
    pub(super) fn new(future: &str, file: &str, line: u32, column: u32) -> Self {
        let file = Subject::SpawnedAt.normalise(file);
        let parts: Vec<_> = file.split('/').collect();
        let fetched = fetched_package(&parts);
        // So `src/lib.rs` is the program's own, and not that of every dependency.
        let latest_start = fetched.map_or(parts.len() - 1, |(index, _)| index);
        let places = (0..=latest_start).flat_map(|start| {
            let path = parts[start..].join("/");
            [
                format!("{path}:{line}:{column}"),
                format!("{path}:{line}"),
                path,
            ]
        });
        let package = fetched.map(|(_, name)| name).or_else(|| {
            let sources = parts.iter().rposition(|&part| part == "src")?;
            Some(parts[sources.checked_sub(1)?])
        });
        Self {
            futures: types_in(&plain_name(future)),
            places: places.collect(),
            package: package.map(|name| Subject::Crate.normalise(without_version(name))),
        }
    }
}

/// For a file that Cargo fetched, the index of its package's directory, and the package's name.
fn fetched_package<'a>(parts: &[&'a str]) -> Option<(usize, &'a str)> {
    (0..parts.len()).find_map(|at| match parts[at..] {
        ["registry", "src", _index, package, _, ..] if at > 0 => Some((at + 3, package)),
        ["git", "checkouts", repository, _revision, ref inside @ ..] => {
            match inside.iter().position(|&part| part == "src") {
                Some(sources @ 1..) => Some((at + 3 + sources, inside[sources - 1])),
                _ => Some((at + 3, repository.rsplit_once('-')?.0)),
            }
        }
        _ => None,
    })
}

fn without_version(directory: &str) -> &str {
    let is_version =
        |text: &str| (text.split_once('.')).is_some_and(|(major, _)| major.parse::<u64>().is_ok());
    let mut dashes = directory.match_indices('-').map(|(at, _)| at);
    let end = dashes.find(|&at| is_version(&directory[at + 1..]));
    &directory[..end.unwrap_or(directory.len())]
}

/// The whole name, and the path of every type in it, so that a wrapper does not hide a future.
fn types_in(name: &str) -> Vec<String> {
    let paths = name.split(|it: char| !(it.is_alphanumeric() || it == '_' || it == ':'));
    let paths = paths.filter(|path| path.contains("::") && !path.starts_with(':'));
    once(name).chain(paths).map(str::to_owned).collect()
}

/// Whether `glob`, in which `*` stands for any text, is the whole of `text`.
pub(crate) fn fits(glob: &str, text: &str) -> bool {
    let Some((first, later)) = glob.split_once('*') else {
        return glob == text;
    };
    let (middle, last) = later.rsplit_once('*').unwrap_or(("", later));
    let between = text
        .strip_prefix(first)
        .and_then(|it| it.strip_suffix(last));
    let rest = between.and_then(|between| {
        (middle.split('*')).try_fold(between, |rest, piece| Some(rest.split_once(piece)?.1))
    });
    rest.is_some()
}

#[cfg(all(test, not(flyball_loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_star_stands_for_any_text() {
        for (glob, text, expected) in [
            ("a", "a", true),
            ("a", "ab", false),
            ("*", "", true),
            ("a*a", "a", false),
            ("a*b*c", "abbc", true),
            ("a*c*b*", "abc", false),
            ("**é", "café", true),
        ] {
            assert_eq!(fits(glob, text), expected, "{glob} and {text}");
        }
    }

    #[test]
    fn a_future_is_found_by_its_function_or_module_and_inside_wrappers() {
        let plain = "shop::reindex::run::{{closure}}";
        let wrapped = format!("tracing::Instrumented<shop::logged<{plain}>::{{{{closure}}}}>");
        for future in [plain, &wrapped] {
            let site = Site::new(future, "src/main.rs", 1, 1);
            let matches = |glob| Pattern::new(Subject::Future, glob).matches_site(&site);
            for glob in [
                plain,
                future,
                "shop::reindex::run",
                "shop::reindex::run::*",
                "shop::*",
            ] {
                assert!(matches(glob), "{glob} and {future}");
            }
            for glob in ["shop::reindex", "reindex::*", "shop::re::*", "run"] {
                assert!(!matches(glob), "{glob} and {future}");
            }
        }
    }

    const FETCHED: &str = "/c/registry/src/index-1/sha-1-0.10.0-rc.1/src/lib.rs";

    #[test]
    fn a_place_is_the_end_of_a_path_with_or_without_its_line() {
        for (glob, file, expected) in [
            ("src/jobs/*.rs:40", "src/jobs/mail.rs", true),
            ("src/jobs/*.rs:4", "src/jobs/mail.rs", false),
            ("./src/a.rs:40:9", "shop\\src\\a.rs", true),
            ("a.rs", "src/data.rs", false),
            ("src/lib.rs", FETCHED, false),
            ("sha-1-*/src/lib.rs", FETCHED, true),
            (
                "src/lib.rs",
                "/c/git/checkouts/quinn-1f/9a/src/lib.rs",
                false,
            ),
        ] {
            let site = Site::new("a::b", file, 40, 9);
            let found = Pattern::new(Subject::SpawnedAt, glob).matches_site(&site);
            assert_eq!(found, expected, "{glob} and {file}");
        }
    }

    #[test]
    fn a_crate_is_known_by_its_directory() {
        for (file, package) in [
            (FETCHED, Some("sha_1")),
            ("/c/git/checkouts/quinn-1f/9a/src/a.rs", Some("quinn")),
            (
                "/c/git/checkouts/quinn-1f/9a/quinn-udp/src/a.rs",
                Some("quinn_udp"),
            ),
            ("vendor/quinn-0.11.5/src/a/b.rs", Some("quinn")),
            ("crates/store/src/lib.rs", Some("store")),
            ("src/main.rs", None),
        ] {
            assert_eq!(Site::new("a::b", file, 1, 1).package.as_deref(), package);
        }
    }
}
