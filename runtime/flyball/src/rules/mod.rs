//! A runtime's rules: groups that a file defines, and the patterns that put tasks in them.

mod edition;
mod file;
mod format;
mod pattern;
pub mod text;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use crossbeam::utils::CachePadded;

use self::edition::{Edition, Match, RuledGroup};
pub(crate) use self::file::{Following, follow};
use self::format::Rule;
#[cfg(feature = "tower")]
pub(crate) use self::pattern::fits;
use crate::group::GroupSettings;
use crate::raw::{DEFAULT_GROUP, FutureType, Heritage, Info};
use crate::snapshot::RulesSnapshot;
use crate::sys::mutex::Mutex;

type EditHook = Box<dyn Fn(&Rules) + Send + Sync>;

pub(crate) struct Rules {
    path: PathBuf,
    /// The runtime's default group, which the file may set too.
    pub(crate) default: Arc<GroupSettings>,
    /// One for each worker, so that spawns do not contend.
    matchers: Box<[CachePadded<Mutex<Matcher>>]>,
    /// Why the file, as it now is, was refused.
    fault: Mutex<Option<String>>,
    after_each_edit: OnceLock<EditHook>,
    edits: AtomicU64,
    has_long_rule: AtomicBool,
}

#[derive(Default)]
struct Matcher {
    edition: Arc<Edition>,
    /// By the address of a spawn location and the key of a future type.
    matches: HashMap<(usize, usize), Vec<Match>>,
}

impl Matcher {
    /// The group of the first rule that matches a task, or else that of its spawner. With `is_long`,
    /// a rule for its long polls comes before both.
    fn group_of(&mut self, task: &Info, future: FutureType, is_long: bool) -> Option<&RuledGroup> {
        let Self { edition, matches } = self;
        let key = (std::ptr::from_ref(task.location()).addr(), future.key());
        let matches =
            (matches.entry(key)).or_insert_with(|| edition.matches_for(task.location(), future));
        let inherited = || match heritage(task)? {
            Heritage::Spawner(name) => edition.named(name),
            Heritage::Chosen => None,
        };
        let name = task.name().map(|name| &**name);
        let for_long_poll = || edition.claim(matches, name, true);
        let claim = match task.route() {
            Some(route) => edition.claim_route(route),
            None => (is_long.then(for_long_poll).flatten())
                .or_else(|| edition.claim(matches, name, false)),
        };
        claim.or_else(|| inherited().filter(|group| !group.settings.is_for_long_polls))
    }
}

fn heritage(task: &Info) -> Option<&Heritage> {
    task.origin.extra()?.heritage.as_ref()
}

impl Rules {
    fn new(path: PathBuf, workers: usize) -> Self {
        Self {
            path,
            default: Arc::new(GroupSettings::default_group()),
            matchers: (0..workers).map(|_| CachePadded::default()).collect(),
            fault: Mutex::default(),
            after_each_edit: OnceLock::new(),
            edits: AtomicU64::new(0),
            has_long_rule: AtomicBool::new(false),
        }
    }

    /// Applies the rules to a new task, whose group so far is its spawner's, or else was chosen.
    /// Returns its group if the rules gave it one.
    #[inline(never)]
    pub(crate) fn place(
        &self,
        worker: usize,
        task: &mut Info,
        future: FutureType,
        is_chosen: bool,
    ) -> Option<Arc<GroupSettings>> {
        let mut matcher = self.matchers[worker].lock();
        if task.group() != DEFAULT_GROUP {
            let name = matcher.edition.name_of(task.group())?;
            task.origin.set_heritage(Heritage::Spawner(name));
        }
        if is_chosen {
            task.origin.set_heritage(Heritage::Chosen);
            return None;
        }
        let group = matcher.group_of(task, future, false);
        task.set_group(group.map_or(DEFAULT_GROUP, |group| group.settings.index));
        group.map(|group| Arc::clone(&group.settings))
    }

    /// The group that the rules now give a task that is alive, unless it is in that already.
    pub(crate) fn regroup(
        &self,
        worker: usize,
        task: &Info,
        future: FutureType,
    ) -> Option<Arc<GroupSettings>> {
        self.group_for_poll(worker, task, future, false)
    }

    /// Whether any rule takes long polls.
    #[inline]
    pub(crate) fn has_long_rule(&self) -> bool {
        self.has_long_rule.load(Relaxed)
    }

    /// The group for a poll of a task that is alive, unless the task is in that already.
    pub(crate) fn group_for_poll(
        &self,
        worker: usize,
        task: &Info,
        future: FutureType,
        is_long: bool,
    ) -> Option<Arc<GroupSettings>> {
        if matches!(heritage(task), Some(Heritage::Chosen)) || future.is_stand_in() {
            return None;
        }
        let mut matcher = self.matchers[worker].lock();
        if task.group() != DEFAULT_GROUP {
            matcher.edition.name_of(task.group())?;
        }
        let group = (matcher.group_of(task, future, is_long))
            .map_or(&self.default, |group| &group.settings);
        (group.index != task.group()).then(|| Arc::clone(group))
    }

    /// The group for a route's requests, unless their `caller` is in that, or in one that the
    /// program has chosen.
    #[cfg(any(feature = "tower", feature = "actix"))]
    pub(crate) fn group_of_route(
        &self,
        worker: usize,
        route: &str,
        caller: u32,
    ) -> Option<Arc<GroupSettings>> {
        let matcher = self.matchers[worker].lock();
        if caller != DEFAULT_GROUP {
            matcher.edition.name_of(caller)?;
        }
        let group = &matcher.edition.claim_route(route)?.settings;
        (group.index != caller).then(|| Arc::clone(group))
    }

    /// Has the thread that follows the file call `hook` once new rules are in force.
    pub(crate) fn after_each_edit(&self, hook: impl Fn(&Self) + Send + Sync + 'static) {
        self.after_each_edit.get_or_init(|| Box::new(hook));
    }

    fn announce_edit(&self) {
        self.after_each_edit.get().inspect(|hook| hook(self));
    }

    /// Says that the tasks have been marked for an edit.
    pub(crate) fn count_edit(&self) {
        self.edits.fetch_add(1, Release);
    }

    /// It rises after each edit, by one or more.
    pub(crate) fn edits(&self) -> u64 {
        self.edits.load(Acquire)
    }

    fn edition(&self) -> Arc<Edition> {
        Arc::clone(&self.matchers[0].lock().edition)
    }

    fn apply(&self, rules: Vec<Rule>) {
        let edition = Arc::new(self.edition().revise(rules, &self.default));
        // No worker may meet a task of a group that its own edition has not heard of.
        let mut matchers = Vec::from_iter(self.matchers.iter().map(|matcher| matcher.lock()));
        let fresh = || Matcher {
            edition: Arc::clone(&edition),
            matches: HashMap::new(),
        };
        let replace = |matcher: &mut Matcher| std::mem::replace(matcher, fresh());
        // The stale ones are freed once the locks are.
        let _stale = Vec::from_iter(matchers.iter_mut().map(|matcher| replace(matcher)));
        drop(matchers);
        (self.has_long_rule).store(edition.has_long_rule(), Relaxed);
        *self.fault.lock() = None;
    }

    fn note_fault(&self, fault: String) {
        *self.fault.lock() = Some(fault);
    }

    pub(crate) fn snapshot(&self) -> RulesSnapshot {
        RulesSnapshot {
            patterns: self.edition().patterns(),
            fault: self.fault.lock().clone(),
        }
    }
}
