//! One good version of the rules file, and which of its groups takes a task.

use std::collections::HashMap;
use std::panic::Location;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use super::format::Rule;
use super::pattern::{Pattern, Site, Subject};
use crate::group::{DEFAULT_NAME, GroupSettings};
use crate::raw::{DEFAULT_WEIGHT, FutureType};
use crate::snapshot::PatternSnapshot;

#[derive(Default)]
pub(super) struct Edition {
    /// In the order of the file.
    groups: Vec<RuledGroup>,
    places: HashMap<Arc<str>, usize>,
    /// By index, those groups and the ones of earlier editions that still have tasks.
    known: HashMap<u32, (Arc<str>, Weak<GroupSettings>)>,
}

pub(super) struct RuledGroup {
    pub(super) settings: Arc<GroupSettings>,
    /// Each with whether it has placed a task.
    patterns: Vec<(Pattern, Arc<AtomicBool>)>,
}

/// A pattern that matches a spawn site, by its place in the file.
pub(super) struct Match {
    group: usize,
    pattern: usize,
}

/// Finds or makes the group of each rule, parents first.
struct Finder<'a> {
    rules: &'a [Rule],
    earlier: &'a [Arc<GroupSettings>],
    found: HashMap<&'a str, Arc<GroupSettings>>,
}

impl<'a> Finder<'a> {
    fn group(&mut self, name: &'a str) -> Arc<GroupSettings> {
        if let Some(found) = self.found.get(name) {
            return Arc::clone(found);
        }
        let rule = self.rules.iter().find(|rule| rule.name == name);
        let parent = rule.and_then(|rule| Some(self.group(rule.parent.as_ref()?)));
        let id = |group: &Option<Arc<GroupSettings>>| group.as_ref().map(|group| group.id);
        let is_long = rule.is_some_and(|rule| rule.is_long);
        let is_same = |it: &&Arc<GroupSettings>| {
            it.name == name && id(&it.parent) == id(&parent) && it.is_for_long_polls == is_long
        };
        let group = self.earlier.iter().find(is_same).cloned();
        let group = group.unwrap_or_else(|| {
            let mut group = GroupSettings::new(name.into(), None, parent, DEFAULT_WEIGHT, None);
            group.is_for_long_polls = is_long;
            Arc::new(group)
        });
        self.found.insert(name, Arc::clone(&group));
        group
    }
}

impl Edition {
    /// The next edition. A group is known by its name, its parent and its kind, so it keeps its
    /// counts through an edit that changes none of them.
    pub(super) fn revise(&self, rules: Vec<Rule>, default: &Arc<GroupSettings>) -> Self {
        let alive = self.known.values().filter_map(|(_, group)| group.upgrade());
        let earlier = Vec::from_iter(alive);
        let mut next = Self::default();
        let mut finder = Finder {
            rules: &rules,
            earlier: &earlier,
            found: HashMap::from([(DEFAULT_NAME, Arc::clone(default))]),
        };
        let groups = Vec::from_iter(rules.iter().map(|rule| finder.group(&rule.name)));
        for (rule, settings) in rules.into_iter().zip(groups) {
            settings.set_weight(rule.weight);
            settings.set_limit(rule.limit);
            settings.set_target_wait(rule.target_wait);
            let with_mark = |pattern| {
                let mark = self.named(&rule.name).and_then(|old| old.mark_of(&pattern));
                (pattern, mark.unwrap_or_default())
            };
            let patterns = rule.patterns.into_iter().map(with_mark).collect();
            next.remember(&settings);
            next.places.insert(rule.name.into(), next.groups.len());
            next.groups.push(RuledGroup { settings, patterns });
        }
        for settings in earlier {
            if !next.known.contains_key(&settings.index) {
                settings.set_weight(DEFAULT_WEIGHT);
                settings.set_limit(None);
                settings.set_target_wait(None);
                next.remember(&settings);
            }
        }
        next
    }

    fn remember(&mut self, group: &Arc<GroupSettings>) {
        let entry = (group.name.as_str().into(), Arc::downgrade(group));
        self.known.insert(group.index, entry);
    }

    /// `None` for a group that the program made. It may have the index of one that has gone.
    pub(super) fn name_of(&self, index: u32) -> Option<Arc<str>> {
        let (name, group) = self.known.get(&index)?;
        (group.strong_count() > 0).then(|| Arc::clone(name))
    }

    pub(super) fn named(&self, name: &str) -> Option<&RuledGroup> {
        self.places.get(name).map(|&place| &self.groups[place])
    }

    /// In the order of the file.
    #[cold]
    pub(super) fn matches_for(&self, location: &Location<'_>, future: FutureType) -> Vec<Match> {
        let future = future.name().unwrap_or_default();
        let site = Site::new(future, location.file(), location.line(), location.column());
        let mut matches = Vec::new();
        for (group, RuledGroup { patterns, .. }) in self.groups.iter().enumerate() {
            let fits = |&pattern: &usize| patterns[pattern].0.matches_site(&site);
            let fitting = (0..patterns.len()).filter(fits);
            matches.extend(fitting.map(|pattern| Match { group, pattern }));
        }
        matches
    }

    pub(super) fn has_long_rule(&self) -> bool {
        (self.groups.iter()).any(|group| group.settings.is_for_long_polls)
    }

    /// The first group that takes a task, or else its long polls, by what `matches` its site or by
    /// its name.
    pub(super) fn claim(
        &self,
        matches: &[Match],
        name: Option<&str>,
        for_long_polls: bool,
    ) -> Option<&RuledGroup> {
        let is_of_kind = |group: &RuledGroup| group.settings.is_for_long_polls == for_long_polls;
        let by_site = (matches.iter().map(|found| found.group))
            .find(|&place| is_of_kind(&self.groups[place]));
        let by_name = name.and_then(|name| {
            let up_to_that = by_site.map_or(usize::MAX, |place| place + 1);
            (self.groups.iter().take(up_to_that))
                .position(|group| is_of_kind(group) && group.takes_name(Subject::Task, name))
        });
        let place = by_name.or(by_site)?;
        let group = &self.groups[place];
        for found in matches.iter().filter(|found| found.group == place) {
            mark(&group.patterns[found.pattern].1);
        }
        Some(group)
    }

    /// The first group that takes a route's requests.
    pub(super) fn claim_route(&self, route: &str) -> Option<&RuledGroup> {
        (self.groups.iter()).find(|group| group.takes_name(Subject::Route, route))
    }

    pub(super) fn patterns(&self) -> Vec<PatternSnapshot> {
        let patterns = self.groups.iter().flat_map(|group| {
            (group.patterns.iter()).map(|(pattern, mark)| PatternSnapshot {
                group: group.settings.name.clone(),
                key: pattern.subject.key().to_owned(),
                pattern: pattern.written.clone(),
                has_matched: mark.load(Relaxed),
            })
        });
        patterns.collect()
    }
}

impl RuledGroup {
    fn mark_of(&self, wanted: &Pattern) -> Option<Arc<AtomicBool>> {
        let same = self.patterns.iter().find(|(pattern, _)| pattern == wanted);
        same.map(|(_, mark)| Arc::clone(mark))
    }

    /// Marks the patterns that match, and returns whether any did.
    fn takes_name(&self, subject: Subject, name: &str) -> bool {
        let matching =
            (self.patterns.iter()).filter(|(pattern, _)| pattern.matches_name(subject, name));
        matching.inspect(|(_, matched)| mark(matched)).count() > 0
    }
}

/// It reads first, so that workers do not take the cache line from each other.
fn mark(has_matched: &AtomicBool) {
    if !has_matched.load(Relaxed) {
        has_matched.store(true, Relaxed);
    }
}
