//! Who is using the CPU: what [`Handle::snapshot`](crate::Handle::snapshot) returns.
//!
//! Counts and times run from the start of the runtime. A *share* is a fraction of all its
//! workers' time, and a *set point* is the share that the scheduler is aiming for.
//!
//! ```
//! # #[flyball::main(flavor = "current_thread")]
//! # async fn main() {
//! let snapshot = flyball::Handle::current().snapshot();
//! for spawner in snapshot.by_location() {
//!     println!("{:?} in tasks from {}", spawner.polls.time, spawner.location);
//! }
//! # }
//! ```

mod locations;
mod routes;
mod shares;

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

pub use locations::{FutureSnapshot, Location, LocationSnapshot, NameSnapshot};
pub use routes::RouteSnapshot;
#[cfg(feature = "serde")]
use serde::{Deserialize, Serialize};

use crate::raw::DeadlineStats;

/// A runtime's workers, groups and tasks. It is read piece by piece while they run, so its parts
/// may be a few milliseconds apart.
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(Serialize, Deserialize))]
#[non_exhaustive]
pub struct Snapshot {
    /// The runtime's name, or else its id.
    pub runtime: String,
    /// The time since the runtime was built, by its own clock.
    pub uptime: Duration,
    /// The time that the shares cover: all of `uptime`, unless [`since`](Self::since) narrowed it.
    pub window: Duration,
    /// The workers, by index.
    pub workers: Vec<WorkerSnapshot>,
    /// The groups that have had a task here, by id. One with no task and no handle may be left out.
    pub groups: Vec<GroupSnapshot>,
    /// The tasks that have not ended, by id. They include those of each `LocalSet` that it polls.
    pub tasks: Vec<TaskSnapshot>,
    /// The tasks that have ended, summed by where they were spawned.
    pub finished: Vec<LocationSnapshot>,
    /// The routes of its requests, with the most poll time first.
    #[cfg_attr(feature = "serde", serde(default))]
    pub routes: Vec<RouteSnapshot>,
    /// The polls on the workers that computed for 300 µs or more, by where their tasks were spawned.
    /// Their `tasks` are not counted.
    #[cfg_attr(feature = "serde", serde(default))]
    pub long_polls: Vec<LocationSnapshot>,
    /// The polls of a `LocalSet`'s tasks that took over 1 ms, by where those were spawned. Their
    /// `tasks` are not counted. Everything else on the set's thread has waited for these polls.
    #[cfg_attr(feature = "serde", serde(default))]
    pub long_local_polls: Vec<LocationSnapshot>,
    /// Its [rules](crate::Builder::rules), if it has a file of them.
    #[cfg_attr(feature = "serde", serde(default))]
    pub rules: Option<RulesSnapshot>,
    /// The process's [CPU quota](crate::Builder::cpu_quota), if it has one.
    #[cfg_attr(feature = "serde", serde(default))]
    pub quota: Option<QuotaSnapshot>,
}

/// A CPU quota, and how the process has kept to it.
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(Serialize, Deserialize))]
#[non_exhaustive]
pub struct QuotaSnapshot {
    /// The quota, in cores.
    pub cores: f64,
    /// The cores that the process is held to, while its long polls are paced.
    pub aim: f64,
    /// The CPU time of all the process's threads, since it started.
    pub used: Duration,
    /// The periods in which the control group has run, since that was made.
    pub periods: u64,
    /// Those in which the kernel has frozen it.
    pub throttled_periods: u64,
    /// How often a long poll has had to wait for the quota.
    pub pauses: u64,
}

/// The rules that are in force.
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(Serialize, Deserialize))]
#[non_exhaustive]
pub struct RulesSnapshot {
    /// The patterns, group by group.
    pub patterns: Vec<PatternSnapshot>,
    /// Why the file's latest edit was refused, if it was.
    pub fault: Option<String>,
}

/// One pattern of a rules file.
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(Serialize, Deserialize))]
#[non_exhaustive]
pub struct PatternSnapshot {
    /// The name of its group.
    pub group: String,
    /// `future`, `spawned_at`, `crate`, `task` or `route`.
    pub key: String,
    /// Its text.
    pub pattern: String,
    /// Whether it has put a task in its group.
    pub has_matched: bool,
}

/// One worker.
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(Serialize, Deserialize))]
#[non_exhaustive]
pub struct WorkerSnapshot {
    /// The length of its last round, τr. With little to do, a round is short of its set point.
    pub round: Option<Duration>,
    /// The set point for a round, τr°.
    pub round_set_point: Duration,
    /// The sum of its polls, and slices of preempted ones, that have ended.
    pub busy_time: Duration,
    /// How long it has been in its current poll or slice.
    pub current_poll: Option<Duration>,
    /// The fraction of the window that it spent in polls, the current one included.
    pub busy: f64,
    /// The stalls that were found on it.
    pub stalls: u64,
    /// How often a poll on it was made to give way.
    #[cfg_attr(feature = "serde", serde(default))]
    pub preemptions: u64,
}

/// One group, over all workers. Its counts, share and set point are those of its own tasks.
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(Serialize, Deserialize))]
#[non_exhaustive]
pub struct GroupSnapshot {
    /// Unique in the runtime, as a name need not be. The default group has 0.
    pub id: u64,
    /// Its name.
    pub name: String,
    /// The `id` of the group that it is inside.
    #[cfg_attr(feature = "serde", serde(default))]
    pub parent: Option<u64>,
    /// The sums over it and its descendants, if it has any.
    #[cfg_attr(feature = "serde", serde(default))]
    pub subtree: Option<SubtreeSnapshot>,
    /// Where it was built. The default group and those of a rules file have none.
    pub location: Option<Location>,
    /// Its weight.
    pub weight: u32,
    /// Its limit, in cores.
    pub limit: Option<f64>,
    /// The time that has counted against that limit, its descendants' included. Unlike the time of
    /// polls, it leaves out what a long poll spent blocked or waiting for a core.
    #[cfg_attr(feature = "serde", serde(default))]
    pub limited_time: Duration,
    /// The number of its tasks that have not ended.
    pub tasks: usize,
    /// The polls of its tasks, finished ones included.
    pub polls: Polls,
    /// The time so far of its polls that are still running.
    pub current_polls: Duration,
    /// The share that weights, limits and reservations give it now. `None` if it has no work.
    pub set_point: Option<f64>,
    /// The share that it had in the window.
    pub share: f64,
    /// The largest of its latest budgets on the workers. `None` before its first.
    pub budget: Option<Duration>,
    /// The jobs of its periodic tasks, finished ones included.
    pub deadlines: DeadlineStats,
    /// How long its tasks waited from a wake to their poll. `None` before the first wake.
    pub wake_delay: Option<Percentiles>,
    /// The sum of those delays, within an eighth.
    #[cfg_attr(feature = "serde", serde(default))]
    pub waited: Duration,
    /// The wait that [`admit`](crate::admit) holds it at when it is overloaded.
    #[cfg_attr(feature = "serde", serde(default))]
    pub target_wait: Duration,
    /// The requests that `admit` has let in.
    #[cfg_attr(feature = "serde", serde(default))]
    pub admitted: u64,
    /// The requests that `admit` has refused.
    #[cfg_attr(feature = "serde", serde(default))]
    pub refused: u64,
    /// How long its limit has held back work, summed over the workers.
    pub held_time: Duration,
    /// How often its polls were made to give way.
    #[cfg_attr(feature = "serde", serde(default))]
    pub preemptions: u64,
}

/// A group together with all its descendants.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[cfg_attr(feature = "serde", derive(Serialize, Deserialize))]
#[non_exhaustive]
pub struct SubtreeSnapshot {
    /// The number of their tasks that have not ended.
    pub tasks: usize,
    /// The polls of their tasks, those of descendants that have gone included.
    pub polls: Polls,
    /// The time so far of their polls that are still running.
    pub current_polls: Duration,
    /// The sum of their set points. `None` if none has work.
    pub set_point: Option<f64>,
    /// The share that they had in the window.
    pub share: f64,
}

/// One task.
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(Serialize, Deserialize))]
#[non_exhaustive]
pub struct TaskSnapshot {
    /// The number that its [`task::Id`](crate::task::Id) displays.
    pub id: u64,
    /// Its name. The future of a current-thread runtime's `block_on` is called `block_on`.
    pub name: Option<Arc<str>>,
    /// Where it was spawned.
    pub location: Location,
    /// The type of its future, less any box around it. That of a `block_on` has none.
    #[cfg_attr(feature = "serde", serde(default))]
    pub future: Option<Cow<'static, str>>,
    /// The [`id`](GroupSnapshot::id) of its group.
    pub group: u64,
    /// Its weight within the group.
    pub weight: u32,
    /// Whether it is in a poll or waiting for one, and not for a wake.
    pub runnable: bool,
    /// Whether its poll has been preempted, and waits to go on.
    #[cfg_attr(feature = "serde", serde(default))]
    pub suspended: bool,
    /// Its polls that have ended.
    pub polls: Polls,
    /// The time so far of its current poll.
    pub current_poll: Option<Duration>,
    /// Its part of its group's set point, or its reservation. Unless it is periodic, it has
    /// none while it waits for a wake, or if it took the snapshot.
    pub set_point: Option<f64>,
    /// The share that it had in the window.
    pub share: f64,
    /// Its budget at its last poll. `None` if it had none, or an unbounded one.
    pub budget: Option<Duration>,
    /// Its jobs, if it is periodic.
    pub deadlines: Option<DeadlineStats>,
}

/// A sum of polls.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(Serialize, Deserialize))]
#[non_exhaustive]
pub struct Polls {
    /// Their number.
    pub count: u64,
    /// Their time by the wall clock, in which a poll that blocks counts as busy. The time that a
    /// preempted poll waits does not count.
    pub time: Duration,
    /// The longest of them.
    pub longest: Duration,
}

/// Percentiles of a delay, each within an eighth of its true value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(Serialize, Deserialize))]
#[non_exhaustive]
pub struct Percentiles {
    /// The number of delays.
    pub count: u64,
    /// The median.
    pub p50: Duration,
    /// The 90th percentile.
    pub p90: Duration,
    /// The 99th percentile.
    pub p99: Duration,
    /// The 99.9th percentile.
    pub p999: Duration,
    /// The longest.
    pub max: Duration,
}

impl Polls {
    pub(crate) fn add(&mut self, other: Self) {
        self.count += other.count;
        self.time += other.time;
        self.longest = self.longest.max(other.longest);
    }
}
