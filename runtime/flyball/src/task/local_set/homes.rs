//! Where a set's tasks go when they are woken.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use futures::task::AtomicWaker;

use super::tasks;
use crate::group::GroupSettings;
use crate::raw::{self, DEFAULT_GROUP, Home, Runnable, Schedule};
use crate::sys::sync::Mutex;

/// The homes that no task has are dropped past this many, and each time that doubles.
const KEPT_HOMES: usize = 16;

/// The part of a set that wakers reach.
pub(super) struct Inbox {
    pub(super) woken: Mutex<VecDeque<Runnable>>,
    pub(super) poller: AtomicWaker,
}

impl Inbox {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self {
            woken: Mutex::new(VecDeque::new()),
            poller: AtomicWaker::new(),
        })
    }

    pub(super) fn wake_poller(&self) {
        raw::contain_panic(|| self.poller.wake());
    }
}

impl Schedule for Arc<Inbox> {
    fn key(&self) -> usize {
        Arc::as_ptr(self).addr()
    }

    fn offer(key: usize, task: Runnable) -> Option<Runnable> {
        let Some(tasks) = tasks::entered().filter(|tasks| tasks.inbox.key() == key) else {
            return Some(task);
        };
        tasks.take_woken(task);
        None
    }

    fn send(&self, task: Runnable) {
        self.woken.lock().push_back(task);
        self.wake_poller();
    }
}

/// A home for each group, by index. A group is kept alive while a task has its home.
pub(super) struct Homes {
    inbox: Arc<Inbox>,
    default: Arc<Home>,
    others: BTreeMap<u32, (Arc<Home>, Arc<GroupSettings>)>,
    next_sweep: usize,
}

impl Homes {
    pub(super) fn new(inbox: &Arc<Inbox>) -> Self {
        Self {
            inbox: Arc::clone(inbox),
            default: Home::new(Arc::clone(inbox)),
            others: BTreeMap::new(),
            next_sweep: KEPT_HOMES,
        }
    }

    /// The home for a task of `group`, where `None` is the default one.
    pub(super) fn of(&mut self, group: Option<Arc<GroupSettings>>) -> Arc<Home> {
        let Some(group) = group.filter(|group| group.index != DEFAULT_GROUP) else {
            return Arc::clone(&self.default);
        };
        if self.others.len() >= self.next_sweep {
            (self.others).retain(|_, (home, _)| Arc::strong_count(home) > 1);
            self.next_sweep = KEPT_HOMES.max(2 * self.others.len());
        }
        let known = self.others.entry(group.index);
        let (home, _) = known.or_insert_with(|| (Home::new(Arc::clone(&self.inbox)), group));
        Arc::clone(home)
    }

    /// The group of a live task, unless that is the default one.
    pub(super) fn group(&self, index: u32) -> Option<&Arc<GroupSettings>> {
        self.others.get(&index).map(|(_, group)| group)
    }
}
