//! A runtime's settings, checked and complete.

use std::sync::Arc;
use std::time::Duration;

use flyball_control::{Nanos, Round};

use super::{Policies, Stall};
use crate::driver::Driver;
use crate::quota::CpuQuota;
use crate::rules::Rules;
use crate::threads::{Hook, ThreadSettings};

type RoundHook = Arc<dyn Fn(usize, &Round) + Send + Sync>;
type StallHook = Arc<dyn Fn(&Stall) + Send + Sync>;

/// Which long work a multi-thread runtime moves out of the way of other work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Preemption {
    /// None. A long poll keeps its worker until it is a stall, and then runs on beside it. No
    /// signal handler is installed.
    Off,
    /// Polls of tasks. They run beside the worker, and one that a weight, limit or period governs
    /// is also stopped when its turn is over.
    Polls,
    /// Also `spawn_blocking` jobs and `block_in_place`, as part of the caller's group.
    All,
}

#[derive(Clone)]
pub(crate) struct Config {
    pub(crate) multi_thread: bool,
    pub(crate) workers: usize,
    pub(crate) name: Option<String>,
    /// The only thread that polls the tasks of a `LocalRuntime`.
    pub(crate) local_thread: Option<std::thread::ThreadId>,
    pub(crate) round: Nanos,
    /// For groups that have none of their own.
    pub(crate) target_wait: Nanos,
    pub(crate) preemption: Preemption,
    /// Whether every poll is treated as governed, as in a simulation, whose clock only one thread
    /// can move at a time.
    pub(crate) slices_all: bool,
    pub(crate) cpu_quota: CpuQuota,
    pub(crate) stall_threshold: Duration,
    pub(crate) max_spare_threads: usize,
    pub(crate) max_blocking_threads: usize,
    pub(crate) keep_alive: Duration,
    pub(crate) start_paused: bool,
    pub(crate) has_timers: bool,
    pub(crate) threads: ThreadSettings,
    pub(crate) policies: Policies,
    pub(crate) rules: Option<Arc<Rules>>,
    pub(crate) driver: Option<Arc<dyn Driver>>,
    pub(crate) on_park: Option<Hook>,
    pub(crate) on_unpark: Option<Hook>,
    pub(crate) on_round: Option<RoundHook>,
    pub(crate) on_stall: Option<StallHook>,
    #[cfg(tokio_unstable)]
    pub(crate) unstable: super::Options,
}

impl Config {
    /// Whether long polls are kept from holding up their worker.
    #[inline]
    pub(super) fn spares_the_worker(&self) -> bool {
        self.preemption != Preemption::Off && self.max_spare_threads > 0
    }
}
