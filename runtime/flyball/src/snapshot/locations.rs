//! Tasks summed by where they were spawned.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::{fmt, panic};

#[cfg(feature = "serde")]
use serde::{Deserialize, Serialize};

use super::{Polls, Snapshot};
use crate::worker::MOST_NAMES;

/// A place in the source. It displays as `src/main.rs:12:5`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "serde", derive(Serialize, Deserialize))]
#[non_exhaustive]
pub struct Location {
    /// The file's path, as the compiler was given it.
    pub file: Cow<'static, str>,
    /// The line, from 1.
    pub line: u32,
    /// The column, from 1.
    pub column: u32,
}

/// Tasks that were spawned at one place.
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(Serialize, Deserialize))]
#[non_exhaustive]
pub struct LocationSnapshot {
    /// The place.
    pub location: Location,
    /// The number of tasks.
    pub tasks: u64,
    /// Their polls.
    pub polls: Polls,
    /// The same tasks by the type of their future, with the most poll time first. A generic spawn
    /// helper has one for each type.
    #[cfg_attr(feature = "serde", serde(default))]
    pub futures: Vec<FutureSnapshot>,
    /// The named tasks among them, with the most poll time first. Only 16 names are kept, so with
    /// more, a sum may be too low.
    #[cfg_attr(feature = "serde", serde(default))]
    pub names: Vec<NameSnapshot>,
}

/// Tasks with one type of future that were spawned at one place.
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(Serialize, Deserialize))]
#[non_exhaustive]
pub struct FutureSnapshot {
    /// The type, as [`TaskSnapshot::future`](super::TaskSnapshot::future) has it.
    pub future: Cow<'static, str>,
    /// The number of tasks.
    pub tasks: u64,
    /// Their polls.
    pub polls: Polls,
}

/// Tasks that were spawned at one place with one name.
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(Serialize, Deserialize))]
#[non_exhaustive]
pub struct NameSnapshot {
    /// The name.
    pub name: Arc<str>,
    /// The number of tasks.
    pub tasks: u64,
    /// Their polls.
    pub polls: Polls,
}

impl NameSnapshot {
    /// Sums the parts that have the same name, and keeps those with the most poll time.
    fn merge(mut parts: Vec<Self>) -> Vec<Self> {
        parts.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        parts.dedup_by(|part, sum| {
            let is_same = part.name == sum.name;
            if is_same {
                sum.tasks += part.tasks;
                sum.polls.add(part.polls);
            }
            is_same
        });
        Self::keep_busiest(&mut parts);
        parts
    }

    pub(crate) fn keep_busiest(sums: &mut Vec<Self>) {
        sums.sort_by_key(|sum| Reverse(sum.polls.time));
        sums.truncate(MOST_NAMES);
        sums.shrink_to_fit();
    }
}

impl From<&'static panic::Location<'static>> for Location {
    fn from(location: &'static panic::Location<'static>) -> Self {
        Self {
            file: location.file().into(),
            line: location.line(),
            column: location.column(),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{}", self.file, self.line, self.column)
    }
}

impl LocationSnapshot {
    pub(crate) fn new(
        location: Location,
        future: Option<Cow<'static, str>>,
        tasks: u64,
        polls: Polls,
    ) -> Self {
        let futures = future.map(|future| FutureSnapshot {
            future,
            tasks,
            polls,
        });
        Self {
            location,
            tasks,
            polls,
            futures: Vec::from_iter(futures),
            names: Vec::new(),
        }
    }

    fn add(&mut self, other: Self) {
        self.tasks += other.tasks;
        self.polls.add(other.polls);
        self.names.extend(other.names);
        for part in other.futures {
            match self.futures.iter_mut().find(|it| it.future == part.future) {
                Some(sum) => {
                    sum.tasks += part.tasks;
                    sum.polls.add(part.polls);
                }
                None => self.futures.push(part),
            }
        }
    }

    /// Sums the parts that have the same location, and puts the most poll time first.
    pub(crate) fn merge(parts: impl IntoIterator<Item = Self>) -> Vec<Self> {
        let mut sums: HashMap<Location, Self> = HashMap::new();
        for part in parts {
            match sums.entry(part.location.clone()) {
                Entry::Occupied(sum) => sum.into_mut().add(part),
                Entry::Vacant(sum) => _ = sum.insert(part),
            }
        }
        let mut merged = Vec::from_iter(sums.into_values());
        for sum in &mut merged {
            sum.names = NameSnapshot::merge(std::mem::take(&mut sum.names));
            (sum.futures).sort_by_key(|it| (Reverse(it.polls.time), it.future.clone()));
        }
        merged.sort_by_cached_key(|sum| (Reverse(sum.polls.time), sum.location.clone()));
        merged
    }
}

impl Snapshot {
    /// All tasks, live and finished, by where they were spawned, with the most poll time first.
    ///
    /// A poll that is still running counts with its time so far, so one that never ends shows.
    pub fn by_location(&self) -> Vec<LocationSnapshot> {
        let live = self.tasks.iter().map(|task| {
            let mut polls = task.polls;
            if let Some(time) = task.current_poll {
                polls.add(Polls {
                    count: 1,
                    time,
                    longest: time,
                });
            }
            let named = |name| NameSnapshot {
                name,
                tasks: 1,
                polls,
            };
            LocationSnapshot {
                names: Vec::from_iter(task.name.clone().map(named)),
                ..LocationSnapshot::new(task.location.clone(), task.future.clone(), 1, polls)
            }
        });
        LocationSnapshot::merge(live.chain(self.finished.iter().cloned()))
    }
}
