//! Poll time by route. A request mostly runs inside its connection's task, so it is timed apart.

#![cfg_attr(not(feature = "tower"), allow(dead_code))]

mod name;

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, OnceLock};

use crossbeam::utils::CachePadded;

pub(crate) use self::name::Name;
use self::name::{OTHER, UNMATCHED};
use crate::group::PollTotals;
use crate::sys::clock::Clock;
use crate::sys::excused;
use crate::sys::mutex::Mutex;

/// More than a large service has, and few enough for a series of metrics each.
const MOST_ROUTES: usize = 512;

#[derive(Clone, Copy, Default)]
pub(crate) struct RouteTotals {
    pub(crate) requests: u64,
    pub(crate) polls: PollTotals,
}

/// One route on one worker, or one request whose name has no place in the table.
pub(crate) struct Route {
    pub(crate) name: Arc<str>,
    clock: Arc<Clock>,
    totals: Mutex<RouteTotals>,
    /// For such a request, the route that gets its counts when it ends.
    heir: Mutex<Option<Arc<Route>>>,
}

impl Route {
    /// Counts the time of `poll`, less any that is counted elsewhere or spent suspended.
    pub(crate) fn time<R>(&self, poll: impl FnOnce() -> R) -> R {
        let (start, before) = (self.clock.now(), excused::total());
        let result = poll();
        let elapsed = self.clock.now().saturating_sub(start);
        let used = elapsed.saturating_sub(excused::total() - before);
        self.totals.lock().polls.add(used, 1, used);
        result
    }
}

impl Drop for Route {
    fn drop(&mut self) {
        if let Some(heir) = self.heir.lock().take() {
            let (RouteTotals { requests, polls }, mut sum) =
                (*self.totals.lock(), heir.totals.lock());
            sum.requests += requests;
            sum.polls.add(polls.time, polls.polls, polls.longest);
        }
    }
}

#[derive(Default)]
struct Shard {
    routes: HashMap<Arc<str>, Arc<Route>>,
    /// Where a name is written, so that finding it allocates nothing.
    text: String,
}

/// A runtime's routes. Each worker counts its own, so that requests share no lock.
pub(crate) struct RouteTable {
    clock: Arc<Clock>,
    workers: usize,
    names: Mutex<HashSet<Arc<str>>>,
    shards: OnceLock<Box<[CachePadded<Mutex<Shard>>]>>,
}

impl RouteTable {
    pub(crate) fn new(clock: Arc<Clock>, workers: usize) -> Self {
        Self {
            clock,
            workers,
            names: Mutex::default(),
            shards: OnceLock::new(),
        }
    }

    fn shard(&self, worker: usize) -> &Mutex<Shard> {
        let make = || (0..self.workers).map(|_| CachePadded::default()).collect();
        &self.shards.get_or_init(make)[worker]
    }

    /// Counts a new request, and returns the route to time it with.
    pub(crate) fn begin(&self, worker: usize, name: Name<'_>) -> Arc<Route> {
        let mut shard = self.shard(worker).lock();
        let mut text = std::mem::take(&mut shard.text);
        name.write_over(&mut text);
        let is_claim = matches!(name, Name::Claimed(_));
        let route = self.find(&mut shard, &text, !is_claim).unwrap_or_else(|| {
            let heir = self.keep(&mut shard, if is_claim { UNMATCHED } else { OTHER });
            self.make(text.as_str().into(), Some(heir))
        });
        shard.text = text;
        route.totals.lock().requests += 1;
        route
    }

    /// Keeps a name that a client has claimed, now that the service has answered to it. Returns
    /// the route to go on with.
    pub(crate) fn confirm(&self, worker: usize, route: Arc<Route>) -> Arc<Route> {
        if route.heir.lock().is_none() {
            return route;
        }
        let mut shard = self.shard(worker).lock();
        let kept = self.find(&mut shard, &route.name, true);
        *route.heir.lock() = Some(kept.clone().unwrap_or_else(|| self.keep(&mut shard, OTHER)));
        kept.unwrap_or(route)
    }

    fn find(&self, shard: &mut Shard, name: &str, may_add: bool) -> Option<Arc<Route>> {
        if let Some(route) = shard.routes.get(name) {
            return Some(Arc::clone(route));
        }
        let mut names = self.names.lock();
        if may_add && names.len() < MOST_ROUTES {
            names.insert(name.into());
        }
        names.contains(name).then(|| self.keep(shard, name))
    }

    fn keep(&self, shard: &mut Shard, name: &str) -> Arc<Route> {
        let entry = shard.routes.entry(name.into());
        Arc::clone(entry.or_insert_with_key(|name| self.make(Arc::clone(name), None)))
    }

    fn make(&self, name: Arc<str>, heir: Option<Arc<Route>>) -> Arc<Route> {
        Arc::new(Route {
            name,
            clock: Arc::clone(&self.clock),
            totals: Mutex::default(),
            heir: Mutex::new(heir),
        })
    }

    /// What each worker has counted for each route.
    pub(crate) fn totals(&self) -> Vec<(Arc<str>, RouteTotals)> {
        let shards = self.shards.get().into_iter().flatten();
        let routes = shards.flat_map(|shard| Vec::from_iter(shard.lock().routes.values().cloned()));
        (routes.map(|route| (Arc::clone(&route.name), *route.totals.lock()))).collect()
    }
}
