//! One report from a program. Counts and times run from its start, and set points are in cores.

use std::cmp::Reverse;
use std::fmt;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::local_polls::LongLocalPolls;
use super::routes::Route;
use super::ungoverned::Ungoverned;
use crate::report::problem;

/// The format that this version's Flyball writes.
pub const FORMAT: u32 = 1;

const UNREADABLE: &str = "the program's report is not readable";

pub type Nanos = u64;

#[derive(Clone, Deserialize)]
pub struct Reading {
    pub pid: u32,
    pub program: Text,
    pub uptime: Nanos,
    pub runtimes: Vec<Runtime>,
    /// The most poll time first.
    pub locations: Vec<Location>,
    /// The earliest first.
    pub stalls: Vec<Stalls>,
    #[serde(default)]
    pub asides: Vec<Aside>,
    #[serde(default)]
    pub ungoverned: Ungoverned,
    #[serde(default)]
    pub routes: Vec<Route>,
    /// Older programs do not report them.
    pub long_polls: Option<Vec<LongPolls>>,
    #[serde(default)]
    pub long_local_polls: Vec<LongLocalPolls>,
    /// Those of the rules file.
    #[serde(default)]
    pub patterns: Vec<Pattern>,
    pub rules_fault: Option<Text>,
}

#[derive(Clone, Deserialize)]
pub struct Runtime {
    pub id: u64,
    pub name: Text,
    pub workers: Vec<Worker>,
    pub groups: Vec<Group>,
    pub quota: Option<Quota>,
}

#[derive(Clone, Copy, Default, Deserialize)]
pub struct Quota {
    pub cores: f64,
    pub used: Nanos,
    pub periods: u64,
    pub throttled: u64,
    pub pauses: u64,
}

#[derive(Clone, Deserialize)]
pub struct Worker {
    pub busy: Nanos,
    pub round: Option<Nanos>,
    pub round_set_point: Nanos,
    pub stalls: u64,
}

#[derive(Clone, Deserialize)]
pub struct Group {
    pub id: u64,
    pub name: Text,
    pub weight: u32,
    pub parent: Option<u64>,
    pub limit: Option<f64>,
    /// The time that has counted against the limit. Older programs do not report it.
    pub limited: Option<Nanos>,
    #[serde(flatten)]
    pub own: GroupSum,
    /// With its descendants, if it has any.
    pub subtree: Option<GroupSum>,
    pub wake_p99: Option<Nanos>,
    pub held: Nanos,
    pub missed: u64,
    /// Only for a group in which `admit` has been called.
    pub admission: Option<Admission>,
}

#[derive(Clone, Copy, Default, Deserialize)]
pub struct Admission {
    pub admitted: u64,
    pub refused: u64,
    pub wakes: u64,
    pub waited: Nanos,
    pub target_wait: Nanos,
}

#[derive(Clone, Copy, Deserialize)]
pub struct GroupSum {
    pub tasks: u64,
    pub polls: Polls,
    pub set_point: Option<f64>,
}

#[derive(Clone, Deserialize)]
pub struct Location {
    pub location: Text,
    #[serde(flatten)]
    pub sum: Sum,
    #[serde(default)]
    pub futures: Vec<Future>,
    #[serde(default)]
    pub names: Vec<Name>,
}

#[derive(Clone, Deserialize)]
pub struct Future {
    pub future: Text,
    #[serde(flatten)]
    pub sum: Sum,
}

#[derive(Clone, Copy, Deserialize)]
pub struct Sum {
    pub tasks: u64,
    pub live: u64,
    pub polls: Polls,
    pub set_point: Option<f64>,
}

/// The tasks of one location that have one name.
#[derive(Clone, Deserialize)]
pub struct Name {
    pub name: Text,
    pub tasks: u64,
    pub polls: Polls,
}

/// The tasks with one spawn location and one name for their future.
pub struct Source<'a> {
    pub location: &'a Text,
    pub future: Option<&'a Text>,
    pub sum: Sum,
}

/// The polls of one source that computed for long.
#[derive(Clone, Deserialize)]
pub struct LongPolls {
    pub location: Text,
    pub future: Text,
    pub polls: Polls,
}

/// The work that one call has had done off the workers.
#[derive(Clone, Deserialize)]
pub struct Aside {
    pub function: Text,
    pub location: Text,
    pub polls: Polls,
}

#[derive(Clone, Deserialize)]
pub struct Pattern {
    pub group: Text,
    pub key: String,
    pub pattern: Text,
    pub has_matched: bool,
}

/// The stalls of one source, and the task that had the first.
#[derive(Clone, Deserialize)]
pub struct Stalls {
    pub location: Text,
    pub future: Option<Text>,
    pub name: Option<Text>,
    pub group: Text,
    /// The function of the first that had a stack.
    pub frame: Option<Text>,
    pub first_at: Nanos,
    pub found_after: Nanos,
    pub count: u64,
}

#[derive(Clone, Copy, Default, Deserialize)]
pub struct Polls {
    pub count: u64,
    pub time: Nanos,
    pub longest: Nanos,
}

/// A string from the program, with whatever a terminal would act on spelled out.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "String")]
pub struct Text(String);

impl From<String> for Text {
    fn from(raw: String) -> Self {
        let spell = |character: char| match character {
            // The marks and separators that reorder or break a line.
            '\u{61c}'
            | '\u{200e}'
            | '\u{200f}'
            | '\u{2028}'..='\u{202e}'
            | '\u{2066}'..='\u{2069}' => character.escape_unicode().to_string(),
            _ if character.is_control() => character.escape_default().to_string(),
            _ => character.to_string(),
        };
        Self(raw.chars().map(spell).collect())
    }
}

impl fmt::Display for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Text {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// A path, from the package's own directory on if it is one of a registry.
    pub fn short_path(&self) -> &str {
        let in_registry = self.0.split_once("/registry/src/");
        let package = in_registry.and_then(|(_, rest)| rest.split_once('/'));
        package.map_or(&self.0, |(_index, path)| path)
    }
}

impl Sum {
    fn add(&mut self, other: Self) {
        self.tasks += other.tasks;
        self.live += other.live;
        self.polls.count += other.polls.count;
        self.polls.time += other.polls.time;
        self.polls.longest = self.polls.longest.max(other.polls.longest);
        self.set_point = self
            .set_point
            .into_iter()
            .chain(other.set_point)
            .reduce(|a, b| a + b);
    }
}

impl Source<'_> {
    pub fn label(&self) -> String {
        let future = self.future.map(|future| format!("{future}, "));
        future.unwrap_or_default() + self.location.short_path()
    }
}

pub fn check_format(json: &[u8]) -> Result<()> {
    #[derive(Deserialize)]
    struct Header {
        format: u32,
    }
    let Header { format } = serde_json::from_slice(json).context(UNREADABLE)?;
    if format != FORMAT {
        return Err(problem(
            format_args!("the program reports in format {format}, and this reads {FORMAT}"),
            "install the cargo-flyball that has the version of the program's Flyball",
        ));
    }
    Ok(())
}

impl Reading {
    pub fn parse(json: &[u8]) -> Result<Self> {
        check_format(json)?;
        serde_json::from_slice(json).context(UNREADABLE)
    }

    /// The most poll time first. Types that differ only in what their names leave out are summed.
    pub fn sources(&self) -> Vec<Source<'_>> {
        let mut sources: Vec<Source> = Vec::new();
        for Location {
            location,
            sum,
            futures,
            ..
        } in &self.locations
        {
            let (first, whole) = (sources.len(), futures.is_empty().then_some((None, *sum)));
            for (future, sum) in futures
                .iter()
                .map(|it| (Some(&it.future), it.sum))
                .chain(whole)
            {
                match sources[first..].iter_mut().find(|it| it.future == future) {
                    Some(known) => known.sum.add(sum),
                    None => sources.push(Source {
                        location,
                        future,
                        sum,
                    }),
                }
            }
        }
        sources.sort_by_key(|it| Reverse(it.sum.polls.time));
        sources
    }

    pub fn title(&self) -> String {
        format!("{} (pid {})", self.program, self.pid)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_stay_text() {
        let text = Text::from("é\"b\nc\u{1b}[2J\u{9b}\u{202e}".to_owned());
        assert_eq!(text.to_string(), r#"é"b\nc\u{1b}[2J\u{9b}\u{202e}"#);
    }

    #[test]
    fn a_registrys_path_starts_at_the_package() {
        let short = |path: &str| Text::from(path.to_owned()).short_path().to_owned();
        assert_eq!(
            short("/c/registry/src/index-1/axum-0.8.1/src/a.rs:1:2"),
            "axum-0.8.1/src/a.rs:1:2"
        );
        assert_eq!(short("src/main.rs:1:2"), "src/main.rs:1:2");
    }

    #[test]
    fn another_format_is_refused_by_name() {
        let error = |json: &str| Reading::parse(json.as_bytes()).err().unwrap().to_string();
        assert!(error(r#"{"format":2}"#).contains("in format 2"));
        assert!(error(r#"{"format":1,"pid"#).contains("not readable"));
    }
}
