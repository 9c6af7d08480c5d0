//! The groups that have tasks in one runtime.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use super::{GroupSettings, GroupState, settings};
use crate::raw::DEFAULT_GROUP;
use crate::sys::mutex::Mutex;

pub(crate) struct GroupTable {
    pub(crate) default: Arc<GroupSettings>,
    by_index: Mutex<BTreeMap<u32, Weak<GroupState>>>,
}

impl GroupTable {
    pub(crate) fn new(default: Option<Arc<GroupSettings>>) -> Self {
        Self {
            default: default.unwrap_or_else(|| Arc::new(GroupSettings::default_group())),
            by_index: Mutex::default(),
        }
    }

    /// The group of a task that is alive in this runtime.
    pub(crate) fn settings(&self, index: u32) -> Arc<GroupSettings> {
        let find = || self.by_index.lock().get(&index)?.upgrade();
        let state = (index != DEFAULT_GROUP).then(find).flatten();
        Arc::clone(state.as_ref().map_or(&self.default, |it| &it.settings))
    }

    pub(crate) fn states(&self) -> Vec<Arc<GroupState>> {
        let states = self.by_index.lock();
        states.values().filter_map(Weak::upgrade).collect()
    }

    /// Finds a group. Without `settings`, it is the default one or has a task in the runtime.
    pub(crate) fn state(
        &self,
        index: u32,
        settings: Option<&Arc<GroupSettings>>,
    ) -> Arc<GroupState> {
        if let Some(known) = self.by_index.lock().get(&index).and_then(Weak::upgrade) {
            return known;
        }
        // A parent may be the default group of another runtime, and then stands for this one's.
        let settings = settings.filter(|_| index != DEFAULT_GROUP);
        let settings = Arc::clone(settings.unwrap_or(&self.default));
        debug_assert_eq!(settings.index, index, "a task keeps its group alive");
        let parent = (settings.parent.as_ref()).map(|it| self.state(it.index, Some(it)));
        let mut states = self.by_index.lock();
        let known = states.get(&index).and_then(Weak::upgrade);
        known.unwrap_or_else(|| {
            let state = GroupState::new(settings, parent);
            states.insert(index, Arc::downgrade(&state));
            state
        })
    }

    /// Forgets the groups that have gone.
    pub(crate) fn shrink(&self) {
        let mut states = self.by_index.lock();
        let before = states.len();
        states.retain(|_, state| state.strong_count() > 0);
        if states.len() < before {
            settings::shrink_indices();
        }
    }
}
