//! A reading as the JSON that cargo-flyball parses. Times are in nanoseconds, and set points in
//! cores. Its size depends on the groups and spawn locations, and not on the tasks.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Display;
use std::path::Path;
use std::time::Duration;

use super::ledger::{self, Stalls};
use crate::group::PollTotals;
use crate::observe::json::{Quoted, or_null};
use crate::raw::short_name;
use crate::snapshot::{
    FutureSnapshot, GroupSnapshot, Location, LocationSnapshot, NameSnapshot, PatternSnapshot,
    Polls, Snapshot, SubtreeSnapshot, WorkerSnapshot,
};
use crate::threads::aside::{self, Origin};
use crate::threads::census::{self, Strangers};

/// Raised whenever an older cargo-flyball could misread a report.
pub(super) const FORMAT: u32 = 1;

macro_rules! object {
    ($($key:ident: $value:expr),* $(,)?) => {{
        let fields = [$(format!("\"{}\":{}", stringify!($key), $value)),*];
        format!("{{{}}}", fields.join(","))
    }};
}
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
pub(super) use object;

/// For each location, all its tasks and those of each type of future.
type LiveTasks<'a> = HashMap<&'a Location, (Live, BTreeMap<&'a str, Live>)>;

/// Tasks that have not ended.
#[derive(Clone, Copy, Default)]
struct Live {
    tasks: u64,
    set_point: Option<f64>,
}

impl Live {
    fn add(&mut self, set_point: Option<f64>) {
        self.tasks += 1;
        if let Some(cores) = set_point {
            *self.set_point.get_or_insert(0.0) += cores;
        }
    }
}

pub(super) fn make() -> String {
    let reading = ledger::read();
    let mut live = LiveTasks::new();
    for (_, snapshot) in &reading.runtimes {
        for task in &snapshot.tasks {
            let cores = task
                .set_point
                .map(|share| share * snapshot.workers.len() as f64);
            let (all, by_future) = live.entry(&task.location).or_default();
            all.add(cores);
            if let Some(future) = &task.future {
                by_future.entry(future).or_default().add(cores);
            }
        }
    }
    let location = |sum| location(sum, &live);
    let mut rules = reading.runtimes.iter().flat_map(|(_, it)| &it.rules);
    let program = std::env::args_os().next().unwrap_or_default();
    object! {
        format: FORMAT,
        pid: std::process::id(),
        program: Quoted(Path::new(&program).file_name().unwrap_or_default().to_string_lossy()),
        uptime: reading.uptime.as_nanos(),
        runtimes: array(reading.runtimes.iter().map(|(id, snapshot)| runtime(*id, snapshot))),
        locations: array(reading.locations.iter().map(location)),
        routes: array(reading.requests.routes.iter().map(|route| object! {
            name: Quoted(&route.name),
            requests: route.requests,
            polls: polls(route.polls),
            runtimes: reading.requests.servers[&route.name],
        })),
        long_polls: array(reading.requests.long_polls.iter().flat_map(long_polls)),
        long_local_polls: array(reading.requests.long_local_polls.iter().map(|sum| object! {
            location: Quoted(&sum.location),
            polls: polls(sum.polls),
        })),
        stalls: array(reading.stalls.iter().map(stalls)),
        asides: array(aside::totals().into_iter().map(aside)),
        ungoverned: ungoverned(census::strangers()),
        patterns: array(reading.patterns.iter().map(pattern)),
        rules_fault: or_null(rules.find_map(|it| it.fault.as_ref()).map(Quoted)),
    }
}

fn runtime(id: u64, snapshot: &Snapshot) -> String {
    let workers = snapshot.workers.len();
    object! {
        id: id,
        name: Quoted(&snapshot.runtime),
        workers: array(snapshot.workers.iter().map(worker)),
        quota: or_null(snapshot.quota.map(|quota| object! {
            cores: quota.cores,
            used: quota.used.as_nanos(),
            periods: quota.periods,
            throttled: quota.throttled_periods,
            pauses: quota.pauses,
        })),
        groups: array(snapshot.groups.iter().map(|it| group(it, workers))),
    }
}

fn worker(worker: &WorkerSnapshot) -> String {
    object! {
        busy: (worker.busy_time + worker.current_poll.unwrap_or_default()).as_nanos(),
        round: time_or_null(worker.round),
        round_set_point: worker.round_set_point.as_nanos(),
        stalls: worker.stalls,
    }
}

fn group(group: &GroupSnapshot, workers: usize) -> String {
    let subtree = |sum: SubtreeSnapshot| {
        object! {
            tasks: sum.tasks,
            polls: polls(Polls { time: sum.polls.time + sum.current_polls, ..sum.polls }),
            set_point: or_null(sum.set_point.map(|share| share * workers as f64)),
        }
    };
    object! {
        id: group.id,
        name: Quoted(&group.name),
        weight: group.weight,
        parent: or_null(group.parent),
        subtree: or_null(group.subtree.map(subtree)),
        limit: or_null(group.limit),
        limited: group.limited_time.as_nanos(),
        tasks: group.tasks,
        polls: polls(Polls { time: group.polls.time + group.current_polls, ..group.polls }),
        set_point: or_null(group.set_point.map(|share| share * workers as f64)),
        wake_p99: time_or_null(group.wake_delay.map(|delay| delay.p99)),
        held: group.held_time.as_nanos(),
        missed: group.deadlines.missed,
        admission: or_null((group.admitted + group.refused > 0).then(|| object! {
            admitted: group.admitted,
            refused: group.refused,
            wakes: group.wake_delay.map_or(0, |delay| delay.count),
            waited: group.waited.as_nanos(),
            target_wait: group.target_wait.as_nanos(),
        })),
    }
}

fn location(sum: &LocationSnapshot, live: &LiveTasks<'_>) -> String {
    let (live, by_future) = live.get(&sum.location).cloned().unwrap_or_default();
    let future = |sum: &FutureSnapshot| {
        future(
            sum,
            by_future.get(&*sum.future).copied().unwrap_or_default(),
        )
    };
    object! {
        location: Quoted(&sum.location),
        tasks: sum.tasks,
        live: live.tasks,
        polls: polls(sum.polls),
        set_point: or_null(live.set_point),
        futures: array(sum.futures.iter().map(future)),
        names: array(sum.names.iter().map(name)),
    }
}

fn future(sum: &FutureSnapshot, live: Live) -> String {
    object! {
        future: Quoted(short_name(&sum.future)),
        tasks: sum.tasks,
        live: live.tasks,
        polls: polls(sum.polls),
        set_point: or_null(live.set_point),
    }
}

fn name(sum: &NameSnapshot) -> String {
    object! {
        name: Quoted(&sum.name),
        tasks: sum.tasks,
        polls: polls(sum.polls),
    }
}

fn aside(((function, location), totals): (Origin, PollTotals)) -> String {
    object! {
        function: Quoted(function),
        location: Quoted(location),
        polls: object! { count: totals.polls, time: totals.time, longest: totals.longest },
    }
}

fn long_polls(sum: &LocationSnapshot) -> impl Iterator<Item = String> {
    sum.futures.iter().map(|part| {
        object! {
            location: Quoted(&sum.location),
            future: Quoted(short_name(&part.future)),
            polls: polls(part.polls),
        }
    })
}

fn ungoverned(threads: Strangers) -> String {
    let named = |(name, (count, cpu))| object! { name: Quoted(name), count: count, cpu: cpu };
    object! {
        cpu: threads.cpu,
        threads: array(threads.by_name.into_iter().map(named)),
    }
}

fn pattern(pattern: &PatternSnapshot) -> String {
    object! {
        group: Quoted(&pattern.group),
        key: Quoted(&pattern.key),
        pattern: Quoted(&pattern.pattern),
        has_matched: pattern.has_matched,
    }
}

fn stalls(stalls: &Stalls) -> String {
    object! {
        location: Quoted(stalls.first.location),
        future: or_null(stalls.first.future.map(short_name).map(Quoted)),
        name: or_null(stalls.first.name.as_ref().map(Quoted)),
        group: Quoted(&stalls.first.group),
        frame: or_null(stalls.first.frame.as_ref().map(Quoted)),
        first_at: stalls.first_at.as_nanos(),
        found_after: stalls.first.elapsed.as_nanos(),
        count: stalls.count,
    }
}

fn polls(polls: Polls) -> String {
    object! {
        count: polls.count,
        time: polls.time.as_nanos(),
        longest: polls.longest.as_nanos(),
    }
}

fn time_or_null(time: Option<Duration>) -> impl Display {
    or_null(time.map(|time| time.as_nanos()))
}

fn array(items: impl Iterator<Item = String>) -> String {
    format!("[{}]", Vec::from_iter(items).join(","))
}
