//! The process's poll times and stalls by spawn location, over all its runtimes, past and present.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, LazyLock, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::executor::Executor;
use crate::raw::current;
use crate::snapshot::{
    Location, LocationSnapshot, NameSnapshot, PatternSnapshot, Polls, RouteSnapshot, Snapshot,
};
use crate::worker::Stall;

/// The wait for running polls is many times the default stall threshold. It is bounded since a poll
/// may be waiting for shutdown itself.
const MOST_NAPS: usize = 100;
const NAP: Duration = Duration::from_millis(1);

static START: LazyLock<Instant> = LazyLock::new(Instant::now);

static RUNTIMES: Mutex<Runtimes> = Mutex::new(Runtimes {
    live: Vec::new(),
    retired: Vec::new(),
    retired_patterns: Vec::new(),
    retired_requests: Requests::new(),
});

/// In order of first appearance. It has its own lock, so that a report never holds up a stall's.
static STALLS: Mutex<Vec<Stalls>> = Mutex::new(Vec::new());

struct Runtimes {
    live: Vec<Watched>,
    retired: Vec<LocationSnapshot>,
    retired_patterns: Vec<PatternSnapshot>,
    retired_requests: Requests,
}

struct Watched {
    id: u64,
    shared: Weak<Executor>,
    locations: HashMap<Location, LocationSnapshot>,
}

/// The stalls of the tasks with one spawn location and type of future.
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
    pub(super) patterns: Vec<PatternSnapshot>,
    pub(super) requests: Requests,
}

/// What several runtimes' snapshots say of routes and of local tasks.
#[derive(Clone)]
pub(super) struct Requests {
    pub(super) routes: Vec<RouteSnapshot>,
    /// How many of the runtimes have served each route.
    pub(super) servers: BTreeMap<Arc<str>, u32>,
    pub(super) long_polls: Vec<LocationSnapshot>,
    pub(super) long_local_polls: Vec<LocationSnapshot>,
}

impl Requests {
    const fn new() -> Self {
        Self {
            routes: Vec::new(),
            servers: BTreeMap::new(),
            long_polls: Vec::new(),
            long_local_polls: Vec::new(),
        }
    }

    fn add(&mut self, snapshot: &Snapshot) {
        for route in &snapshot.routes {
            *self.servers.entry(Arc::clone(&route.name)).or_default() += 1;
        }
        self.routes = RouteSnapshot::merge(self.routes.drain(..).chain(snapshot.routes.clone()));
        let polls = self.long_polls.drain(..).chain(snapshot.long_polls.clone());
        self.long_polls = LocationSnapshot::merge(polls);
        let polls = (self.long_local_polls.drain(..)).chain(snapshot.long_local_polls.clone());
        self.long_local_polls = LocationSnapshot::merge(polls);
    }
}

impl Stalls {
    fn includes(&self, stall: &Stall) -> bool {
        (self.first.location, self.first.future) == (stall.location, stall.future)
    }
}

impl Watched {
    fn is(&self, shared: &Arc<Executor>) -> bool {
        self.shared.as_ptr() == Arc::as_ptr(shared)
    }

    /// A snapshot can leave out a task that is just ending, so totals are only ever raised.
    fn raise(&mut self, sums: Vec<LocationSnapshot>) {
        for sum in sums {
            let known = self.locations.entry(sum.location.clone());
            let known = known.or_insert_with(|| sum.clone());
            raise((&mut known.tasks, &mut known.polls), sum.tasks, sum.polls);
            for sum in sum.names {
                match known.names.iter_mut().find(|it| it.name == sum.name) {
                    Some(it) => raise((&mut it.tasks, &mut it.polls), sum.tasks, sum.polls),
                    None => known.names.push(sum),
                }
            }
            NameSnapshot::keep_busiest(&mut known.names);
            for sum in sum.futures {
                match known.futures.iter_mut().find(|it| it.future == sum.future) {
                    Some(it) => raise((&mut it.tasks, &mut it.polls), sum.tasks, sum.polls),
                    None => known.futures.push(sum),
                }
            }
        }
    }
}

fn raise(known: (&mut u64, &mut Polls), tasks: u64, polls: Polls) {
    *known.0 = tasks.max(*known.0);
    known.1.count = known.1.count.max(polls.count);
    known.1.time = known.1.time.max(polls.time);
    known.1.longest = known.1.longest.max(polls.longest);
}

/// Lists each pattern once, as matched if it has matched in any runtime.
fn merge_patterns(parts: impl IntoIterator<Item = PatternSnapshot>) -> Vec<PatternSnapshot> {
    let (mut merged, mut indices) = (Vec::<PatternSnapshot>::new(), HashMap::new());
    for part in parts {
        let key = (part.group.clone(), part.key.clone(), part.pattern.clone());
        let index = *indices.entry(key).or_insert(merged.len());
        match merged.get_mut(index) {
            Some(known) => known.has_matched |= part.has_matched,
            None => merged.push(part),
        }
    }
    merged
}

pub(super) fn live_runtimes() -> Vec<Arc<Executor>> {
    let runtimes = RUNTIMES.lock();
    runtimes
        .live
        .iter()
        .filter_map(|watched| watched.shared.upgrade())
        .collect()
}

/// Takes the snapshot unlocked, so that building or dropping a runtime does not wait for a report.
fn update(shared: &Arc<Executor>) -> Snapshot {
    let snapshot = crate::observe::snapshot(shared);
    let sums = snapshot.by_location();
    if let Some(watched) = RUNTIMES.lock().live.iter_mut().find(|it| it.is(shared)) {
        watched.raise(sums);
    }
    snapshot
}

/// Catches up with the tasks that the next snapshot could leave out, when none will follow it:
/// one that is complete but not yet charged, or a stall that is still to be found.
fn catch_up(shared: &Arc<Executor>) {
    update(shared);
    let running = || {
        let polls = shared.polls_under_way().into_iter();
        Vec::from_iter(polls.map(|poll| (poll.task, poll.began)))
    };
    let mut polls = running();
    polls.retain(|&(task, _)| Some(task) != current::id());
    for _ in 0..MOST_NAPS {
        let running = running();
        polls.retain(|poll| running.contains(poll));
        if polls.is_empty() {
            return;
        }
        std::thread::sleep(NAP);
    }
}

/// Poll times run from a runtime's start, so the uptime must too, however late it is first read.
pub(super) fn start_clock() {
    LazyLock::force(&START);
}

pub(super) fn add(shared: &Arc<Executor>) {
    start_clock();
    RUNTIMES.lock().live.push(Watched {
        id: shared.id,
        shared: Arc::downgrade(shared),
        locations: HashMap::new(),
    });
}

pub(super) fn retire(shared: &Arc<Executor>) {
    catch_up(shared);
    let snapshot = update(shared);
    let patterns = snapshot.rules.iter().flat_map(|it| it.patterns.clone());
    let Runtimes {
        live,
        retired,
        retired_patterns,
        retired_requests,
    } = &mut *RUNTIMES.lock();
    *retired_patterns = merge_patterns(retired_patterns.drain(..).chain(patterns));
    if let Some(index) = live.iter().position(|it| it.is(shared)) {
        let watched = live.remove(index);
        retired_requests.add(&snapshot);
        *retired =
            LocationSnapshot::merge(retired.drain(..).chain(watched.locations.into_values()));
    }
}

/// Prepares for the last reading of the process.
pub(super) fn settle() {
    live_runtimes().iter().for_each(catch_up);
}

/// Returns whether the stall is the first of its location and type of future.
pub(super) fn add_stall(stall: &Stall) -> bool {
    let mut all = STALLS.lock();
    if let Some(known) = all.iter_mut().find(|it| it.includes(stall)) {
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

/// Returns whether this is the first function that is known for such a stall.
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
pub(super) fn add_frame(stall: &Stall, frame: &crate::worker::Frame) -> bool {
    let mut all = STALLS.lock();
    let unnamed = (all.iter_mut()).find(|it| it.includes(stall) && it.first.frame.is_none());
    unnamed
        .map(|it| it.first.frame = Some(frame.clone()))
        .is_some()
}

pub(super) fn read() -> Reading {
    let stalls = STALLS.lock().clone();
    let runtimes: Vec<_> = live_runtimes()
        .iter()
        .map(|it| (it.id, update(it)))
        .collect();
    let uptime = START.elapsed();
    let Runtimes {
        live,
        retired,
        retired_patterns,
        retired_requests,
    } = &*RUNTIMES.lock();
    let mut requests = retired_requests.clone();
    for (id, snapshot) in &runtimes {
        // One that has retired since its snapshot is counted already.
        if live.iter().any(|watched| watched.id == *id) {
            requests.add(snapshot);
        }
    }
    let rules = runtimes.iter().flat_map(|(_, snapshot)| &snapshot.rules);
    let patterns = rules.flat_map(|it| &it.patterns).chain(retired_patterns);
    let current = live.iter().flat_map(|watched| watched.locations.values());
    Reading {
        patterns: merge_patterns(patterns.cloned()),
        requests,
        uptime,
        runtimes,
        locations: LocationSnapshot::merge(current.chain(retired).cloned()),
        stalls,
    }
}
