//! The process's poll times and stalls by spawn location, over all its runtimes, past and present.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::snapshot::{Location, LocationSnapshot, Snapshot};
use crate::worker::{Shared, Stall};

static START: LazyLock<Instant> = LazyLock::new(Instant::now);

static RUNTIMES: Mutex<Runtimes> = Mutex::new(Runtimes {
    live: Vec::new(),
    retired: Vec::new(),
});

/// In order of first appearance. It has its own lock, so that a report never holds up a monitor.
static STALLS: Mutex<Vec<Stalls>> = Mutex::new(Vec::new());

struct Runtimes {
    live: Vec<Watched>,
    retired: Vec<LocationSnapshot>,
}

struct Watched {
    shared: Weak<Shared>,
    locations: HashMap<Location, LocationSnapshot>,
}

/// The stalls of the tasks from one spawn location.
#[derive(Clone)]
pub(super) struct Stalls {
    pub(super) first: Stall,
    pub(super) first_at: Duration,
    pub(super) count: u64,
}

pub(super) struct Reading {
    pub(super) uptime: Duration,
    pub(super) runtimes: Vec<(u64, Snapshot)>,
    pub(super) locations: Vec<LocationSnapshot>,
    pub(super) stalls: Vec<Stalls>,
}

impl Watched {
    /// A snapshot can leave out a task that is just ending, so totals are only ever raised.
    fn update(&mut self) -> Option<(u64, Snapshot)> {
        let shared = self.shared.upgrade()?;
        let snapshot = shared.snapshot();
        for sum in snapshot.by_location() {
            let known = self.locations.entry(sum.location.clone());
            let known = known.or_insert_with(|| sum.clone());
            known.tasks = known.tasks.max(sum.tasks);
            known.polls.count = known.polls.count.max(sum.polls.count);
            known.polls.time = known.polls.time.max(sum.polls.time);
            known.polls.longest = known.polls.longest.max(sum.polls.longest);
        }
        Some((shared.id, snapshot))
    }

    /// Catches up with the tasks that the next snapshot could leave out, when none will follow it.
    fn settle(&mut self) {
        self.update();
        if let Some(shared) = self.shared.upgrade() {
            shared.wait_for_ending_tasks();
        }
    }
}

pub(super) fn add(shared: &Arc<Shared>) {
    LazyLock::force(&START);
    RUNTIMES.lock().live.push(Watched {
        shared: Arc::downgrade(shared),
        locations: HashMap::new(),
    });
}

pub(super) fn retire(shared: &Arc<Shared>) {
    let Runtimes { live, retired } = &mut *RUNTIMES.lock();
    let is_it = |watched: &mut Watched| watched.shared.as_ptr() == Arc::as_ptr(shared);
    for mut watched in live.extract_if(.., is_it) {
        watched.settle();
        watched.update();
        *retired =
            LocationSnapshot::merge(retired.drain(..).chain(watched.locations.into_values()));
    }
}

/// Prepares for the last reading of the process.
pub(super) fn settle() {
    RUNTIMES.lock().live.iter_mut().for_each(Watched::settle);
}

/// Returns whether the stall is the first of its location.
pub(super) fn add_stall(stall: &Stall) -> bool {
    let mut all = STALLS.lock();
    if let Some(known) = all
        .iter_mut()
        .find(|it| it.first.location == stall.location)
    {
        known.count += 1;
        return false;
    }
    all.push(Stalls {
        first: stall.clone(),
        first_at: START.elapsed().saturating_sub(stall.elapsed),
        count: 1,
    });
    true
}

pub(super) fn read() -> Reading {
    let stalls = STALLS.lock().clone();
    let Runtimes { live, retired } = &mut *RUNTIMES.lock();
    let runtimes = live.iter_mut().filter_map(Watched::update).collect();
    let uptime = START.elapsed();
    let current = live.iter().flat_map(|watched| watched.locations.values());
    Reading {
        uptime,
        runtimes,
        locations: LocationSnapshot::merge(current.chain(&*retired).cloned()),
        stalls,
    }
}
