//! A group's three lives: in the process, in a runtime, and on a worker.

use std::collections::HashMap;
use std::panic::Location;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Arc, Weak};

use flyball_control::Nanos;
use flyball_control::scheduler::{self, LaneReport, Meter};
use parking_lot::Mutex;
use slab::Slab;

use super::Shared;
use super::stats::{GroupTotals, LaneStats};
use crate::raw::{DEFAULT_LANE, DEFAULT_WEIGHT};

/// The lanes of the other groups, less one. They are reused, so that tables of lanes stay dense.
static LANES: Mutex<Slab<()>> = Mutex::new(Slab::new());

/// What the user set.
pub(crate) struct GroupSettings {
    pub(super) lane: u32,
    /// Unlike a lane, this is never reused.
    pub(super) id: u64,
    pub(crate) name: String,
    pub(super) location: Option<&'static Location<'static>>,
    weight: AtomicU32,
    /// The bits of an `f64`, or zero for none.
    limit: AtomicU64,
}

impl GroupSettings {
    #[track_caller]
    pub(crate) fn new(name: String, weight: u32, limit: Option<f64>) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let lane =
            u32::try_from(LANES.lock().insert(()) + 1).expect("there are fewer than 2^32 groups");
        Self {
            lane,
            id: NEXT_ID.fetch_add(1, Relaxed),
            name,
            location: Some(Location::caller()),
            weight: weight.into(),
            limit: limit.map_or(0, f64::to_bits).into(),
        }
    }

    pub(super) fn default_group() -> Self {
        Self {
            lane: DEFAULT_LANE,
            id: 0,
            name: "default".to_owned(),
            location: None,
            weight: DEFAULT_WEIGHT.into(),
            limit: 0.into(),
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

    pub(crate) fn set_limit(&self, limit: Option<f64>) {
        self.limit.store(limit.map_or(0, f64::to_bits), Relaxed);
    }
}

impl Drop for GroupSettings {
    fn drop(&mut self) {
        if self.lane != DEFAULT_LANE {
            let mut lanes = LANES.lock();
            lanes.remove(self.lane as usize - 1);
            if lanes.is_empty() {
                *lanes = Slab::new();
            }
        }
    }
}

/// What one runtime's workers share about a group.
pub(super) struct GroupState {
    pub(super) settings: Arc<GroupSettings>,
    meter: Mutex<Meter>,
    /// What it had on workers that have closed its lane.
    pub(super) closed_lanes: Mutex<GroupTotals>,
}

#[derive(Default)]
pub(super) struct GroupTable(Mutex<HashMap<u32, Weak<GroupState>>>);

impl GroupTable {
    pub(super) fn name(&self, lane: u32) -> String {
        let state = self.0.lock().get(&lane).and_then(Weak::upgrade);
        state
            .map(|state| state.settings.name.clone())
            .unwrap_or_default()
    }

    pub(super) fn states(&self) -> Vec<Arc<GroupState>> {
        self.0.lock().values().filter_map(Weak::upgrade).collect()
    }

    /// Finds a lane's group. Without `settings`, a task of the group must be alive in the runtime.
    pub(super) fn state(
        &self,
        lane: u32,
        settings: Option<&Arc<GroupSettings>>,
    ) -> Arc<GroupState> {
        let mut table = self.0.lock();
        table.get(&lane).and_then(Weak::upgrade).unwrap_or_else(|| {
            let settings = Arc::clone(settings.expect("a task keeps its group alive"));
            let state = Arc::new(GroupState {
                settings,
                meter: Mutex::default(),
                closed_lanes: Mutex::default(),
            });
            table.insert(lane, Arc::downgrade(&state));
            state
        })
    }
}

/// A group on one worker: the home of its tasks there. Each worker has its own, so that the
/// reference count that every task holds is not shared between them.
pub(super) struct Site {
    pub(super) shared: Arc<Shared>,
    pub(super) worker: usize,
    pub(super) group: Arc<GroupState>,
}

/// What a worker's scheduler keeps for a group.
pub(super) struct Lane {
    pub(super) site: Arc<Site>,
    pub(super) stats: LaneStats,
}

impl Lane {
    #[inline(always)]
    pub(super) fn settings(&self) -> &Arc<GroupSettings> {
        &self.site.group.settings
    }

    /// Keeps the counts of a lane that is closing, since its group may have tasks elsewhere.
    pub(super) fn retire(lane: LaneReport<'_, Self>) {
        let closed = &lane.group.site.group.closed_lanes;
        closed.lock().add(&GroupTotals::of(&lane));
    }

    /// Whether the group has no task here and the user has no handle to it.
    pub(super) fn is_gone(&self) -> bool {
        Arc::strong_count(&self.site) == 1 && Arc::strong_count(self.settings()) == 1
    }
}

impl GroupTotals {
    pub(super) fn of(lane: &LaneReport<'_, Lane>) -> Self {
        Self {
            lanes: lane.group.stats.clone(),
            held_time: lane.held_time,
        }
    }
}

impl scheduler::Group for Lane {
    fn weight(&self) -> f64 {
        f64::from(self.settings().weight())
    }

    #[inline(always)]
    fn limit(&self) -> Option<f64> {
        self.settings().limit()
    }

    fn bill(&self, used: Nanos, now: Nanos) -> Option<Nanos> {
        let cores = self.limit()?;
        self.site.group.meter.lock().bill(cores, used, now)
    }

    #[inline(always)]
    fn note_delay(&mut self, delay: Nanos) {
        self.stats.delays.record(delay);
    }

    #[inline(always)]
    fn note_poll(&mut self, used: Nanos) {
        self.stats.totals.add(used, 1, used);
    }
}
