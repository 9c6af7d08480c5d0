//! What the user has set for a group. It belongs to the process, and may serve several runtimes.

use std::panic::Location;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use flyball_control::Nanos;
use slab::Slab;

use crate::raw::{DEFAULT_GROUP, DEFAULT_WEIGHT, review};
use crate::sys::memory;
use crate::sys::mutex::Mutex;

pub(crate) const DEFAULT_NAME: &str = "default";

/// The most groups from the top of a tree to a leaf. Each costs a step in every turn of the leaf.
pub(crate) const MOST_LEVELS: usize = 8;

/// The indices of the other groups, less one. They are reused, so that tables stay dense.
static INDICES: Mutex<Slab<()>> = Mutex::new(Slab::new());

pub(crate) struct GroupSettings {
    pub(crate) index: u32,
    /// Unlike an index, this is never reused. A parent's is lower than its children's.
    pub(crate) id: u64,
    pub(crate) name: String,
    pub(crate) location: Option<&'static Location<'static>>,
    pub(crate) parent: Option<Arc<GroupSettings>>,
    has_had_child: AtomicBool,
    /// Whether a rule sends it only the long polls of tasks that belong to other groups.
    pub(crate) is_for_long_polls: bool,
    weight: AtomicU32,
    /// The bits of an `f64`, or zero for none.
    limit: AtomicU64,
    /// Zero for none.
    target_wait: AtomicU64,
}

impl GroupSettings {
    pub(crate) fn new(
        name: String,
        location: Option<&'static Location<'static>>,
        parent: Option<Arc<Self>>,
        weight: u32,
        limit: Option<f64>,
    ) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let index =
            u32::try_from(INDICES.lock().insert(()) + 1).expect("there are fewer than 2^32 groups");
        Self {
            index,
            id: NEXT_ID.fetch_add(1, Relaxed),
            name,
            location,
            parent,
            is_for_long_polls: false,
            has_had_child: false.into(),
            weight: weight.into(),
            limit: limit.map_or(0, f64::to_bits).into(),
            target_wait: 0.into(),
        }
    }

    pub(crate) fn default_group() -> Self {
        Self {
            index: DEFAULT_GROUP,
            id: 0,
            name: DEFAULT_NAME.to_owned(),
            location: None,
            parent: None,
            is_for_long_polls: false,
            has_had_child: false.into(),
            weight: DEFAULT_WEIGHT.into(),
            limit: 0.into(),
            target_wait: 0.into(),
        }
    }

    #[inline]
    pub(crate) fn weight(&self) -> u32 {
        self.weight.load(Relaxed)
    }

    pub(crate) fn set_weight(&self, weight: u32) {
        self.weight.store(weight, Relaxed);
    }

    #[inline]
    pub(crate) fn limit(&self) -> Option<f64> {
        let bits = self.limit.load(Relaxed);
        (bits != 0).then(|| f64::from_bits(bits))
    }

    /// Whether it or an ancestor has been given a weight.
    #[inline]
    pub(crate) fn is_weighted(&self) -> bool {
        self.lineage().any(|group| group.weight() != DEFAULT_WEIGHT)
    }

    /// The least of its limit and those of its ancestors.
    #[inline]
    pub(crate) fn tightest_limit(&self) -> Option<f64> {
        self.lineage().filter_map(Self::limit).reduce(f64::min)
    }

    /// Itself, its parent, and so on.
    #[inline]
    pub(crate) fn lineage(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |group| group.parent.as_deref())
    }

    pub(super) fn note_child(&self) {
        self.has_had_child.store(true, Relaxed);
    }

    /// Whether a descendant has had a task, in any runtime.
    #[inline]
    pub(crate) fn has_had_child(&self) -> bool {
        self.has_had_child.load(Relaxed)
    }

    /// Its own, or else that of its nearest ancestor with one.
    pub(crate) fn target_wait(&self) -> Option<Nanos> {
        let mut targets = self.lineage().map(|group| group.target_wait.load(Relaxed));
        targets.find(|&target| target != 0)
    }

    pub(crate) fn set_target_wait(&self, target: Option<Nanos>) {
        self.target_wait.store(target.unwrap_or(0), Relaxed);
    }

    pub(crate) fn set_limit(&self, limit: Option<f64>) {
        self.limit.store(limit.map_or(0, f64::to_bits), Relaxed);
        review::request();
    }
}

impl Drop for GroupSettings {
    fn drop(&mut self) {
        if self.index != DEFAULT_GROUP {
            INDICES.lock().remove(self.index as usize - 1);
        }
    }
}

/// Frees the memory that a burst of groups has left, and has the lowest indices used first.
pub(super) fn shrink_indices() {
    memory::shrink(&mut INDICES.lock());
}
