//! A runtime's rules: groups that a file defines, and the patterns that put new tasks in them.

mod file;
mod format;
mod pattern;
pub mod text;

use std::collections::HashMap;
use std::panic::Location;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use crossbeam::utils::CachePadded;

pub(crate) use self::file::{Following, follow};
use self::format::Rule;
use self::pattern::{Pattern, Site};
use crate::group::{DEFAULT_NAME, GroupSettings};
use crate::raw::{DEFAULT_GROUP, DEFAULT_WEIGHT, FutureType};
use crate::snapshot::{PatternSnapshot, RulesSnapshot};
use crate::sys::mutex::Mutex;

pub(crate) struct Rules {
    path: PathBuf,
    /// The runtime's default group, which the file may set too.
    pub(crate) default: Arc<GroupSettings>,
    /// One for each worker, so that spawns do not contend.
    matchers: Box<[CachePadded<Mutex<Matcher>>]>,
    /// Why the file, as it now is, was refused.
    fault: Mutex<Option<String>>,
}

/// One good version of the file.
#[derive(Default)]
struct Edition {
    groups: Vec<RuledGroup>,
    /// By index, those and the groups of earlier editions that still have tasks.
    known: HashMap<u32, Weak<GroupSettings>>,
}

struct RuledGroup {
    settings: Arc<GroupSettings>,
    /// Each with whether it has placed a task.
    patterns: Vec<(Pattern, Arc<AtomicBool>)>,
}

#[derive(Default)]
struct Matcher {
    edition: Arc<Edition>,
    /// By the address of a spawn location and the key of a future type.
    verdicts: HashMap<(usize, usize), Option<Verdict>>,
}

/// The first group that matches a site, and those of its patterns that do.
struct Verdict {
    group: usize,
    patterns: Vec<usize>,
}

impl Rules {
    fn new(path: PathBuf, workers: usize) -> Self {
        Self {
            path,
            default: Arc::new(GroupSettings::default_group()),
            matchers: (0..workers).map(|_| CachePadded::default()).collect(),
            fault: Mutex::default(),
        }
    }

    /// The group that the rules give a task which would otherwise join `inherited`.
    #[inline(never)]
    pub(crate) fn place(
        &self,
        worker: usize,
        (location, future): (&'static Location<'static>, FutureType),
        name: Option<&Arc<str>>,
        inherited: u32,
    ) -> Option<Arc<GroupSettings>> {
        let Matcher { edition, verdicts } = &mut *self.matchers[worker].lock();
        if edition.was_chosen_in_code(inherited) {
            return None;
        }
        let key = (std::ptr::from_ref(location).addr(), future.key());
        let verdict = (verdicts.entry(key)).or_insert_with(|| edition.judge(location, future));
        let by_name = name.and_then(|name| {
            let last = verdict.as_ref().map_or(usize::MAX, |it| it.group);
            let mut groups = edition.groups.iter().take(last.saturating_add(1));
            groups.position(|group| group.takes_name(name))
        });
        let index = by_name.or(verdict.as_ref().map(|it| it.group))?;
        let group = &edition.groups[index];
        let by_site = verdict.iter().filter(|it| it.group == index);
        (by_site.flat_map(|it| &it.patterns)).for_each(|&it| mark(&group.patterns[it].1));
        Some(Arc::clone(&group.settings))
    }

    fn edition(&self) -> Arc<Edition> {
        Arc::clone(&self.matchers[0].lock().edition)
    }

    /// A group is known by its name, so it keeps its tasks through an edit.
    fn apply(&self, rules: Vec<Rule>) {
        let old = self.edition();
        let groups = Vec::from_iter(rules.into_iter().map(|rule| self.group_for(rule, &old)));
        let is_gone = |it: &&Arc<_>| !groups.iter().any(|new| Arc::ptr_eq(&new.settings, it));
        for settings in old.groups.iter().map(|it| &it.settings).filter(is_gone) {
            settings.set_weight(DEFAULT_WEIGHT);
            settings.set_limit(None);
        }
        let current = groups.iter().map(|it| Arc::clone(&it.settings));
        let known = old.settings().chain(current);
        let edition = Arc::new(Edition {
            known: known.map(|it| (it.index, Arc::downgrade(&it))).collect(),
            groups,
        });
        for matcher in &self.matchers {
            let fresh = Matcher {
                edition: Arc::clone(&edition),
                verdicts: HashMap::new(),
            };
            // The stale one is freed once the lock is.
            let _stale = std::mem::replace(&mut *matcher.lock(), fresh);
        }
        *self.fault.lock() = None;
    }

    fn group_for(&self, rule: Rule, old: &Edition) -> RuledGroup {
        let settings = match old.settings().find(|it| it.name == rule.name) {
            Some(known) => known,
            None if rule.name == DEFAULT_NAME => Arc::clone(&self.default),
            None => Arc::new(GroupSettings::new(rule.name, None, rule.weight, rule.limit)),
        };
        settings.set_weight(rule.weight);
        settings.set_limit(rule.limit);
        let before = (old.groups.iter()).find(|it| Arc::ptr_eq(&it.settings, &settings));
        let with_mark = |pattern| {
            let same = before.and_then(|it| it.patterns.iter().find(|(it, _)| *it == pattern));
            (
                pattern,
                same.map(|(_, mark)| Arc::clone(mark)).unwrap_or_default(),
            )
        };
        RuledGroup {
            patterns: rule.patterns.into_iter().map(with_mark).collect(),
            settings,
        }
    }

    fn note_fault(&self, fault: String) {
        *self.fault.lock() = Some(fault);
    }

    pub(crate) fn snapshot(&self) -> RulesSnapshot {
        let edition = self.edition();
        let patterns = edition.groups.iter().flat_map(|group| {
            (group.patterns.iter()).map(|(pattern, mark)| PatternSnapshot {
                group: group.settings.name.clone(),
                key: pattern.subject.key().to_owned(),
                pattern: pattern.written.clone(),
                has_matched: mark.load(Relaxed),
            })
        });
        RulesSnapshot {
            patterns: patterns.collect(),
            fault: self.fault.lock().clone(),
        }
    }
}

impl Edition {
    fn settings(&self) -> impl Iterator<Item = Arc<GroupSettings>> {
        self.known.values().filter_map(Weak::upgrade)
    }

    /// The index of a group that has gone may be another's by now.
    fn was_chosen_in_code(&self, index: u32) -> bool {
        index != DEFAULT_GROUP && (self.known.get(&index)).is_none_or(|it| it.strong_count() == 0)
    }

    #[cold]
    fn judge(&self, location: &Location<'_>, future: FutureType) -> Option<Verdict> {
        let future = future.name().unwrap_or_default();
        let site = Site::new(future, location.file(), location.line(), location.column());
        self.groups.iter().enumerate().find_map(|(group, it)| {
            let matches = |&index: &usize| it.patterns[index].0.matches_site(&site);
            let patterns = Vec::from_iter((0..it.patterns.len()).filter(matches));
            (!patterns.is_empty()).then_some(Verdict { group, patterns })
        })
    }
}

impl RuledGroup {
    /// Marks the patterns that match, and returns whether any did.
    fn takes_name(&self, name: &str) -> bool {
        let matching = self.patterns.iter().filter(|(it, _)| it.matches_name(name));
        matching.inspect(|(_, it)| mark(it)).count() > 0
    }
}

/// It reads first, so that workers do not take the cache line from each other.
fn mark(has_matched: &AtomicBool) {
    if !has_matched.load(Relaxed) {
        has_matched.store(true, Relaxed);
    }
}
