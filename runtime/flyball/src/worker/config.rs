//! A runtime's settings, checked and complete.

use std::sync::Arc;
use std::time::Duration;

use flyball_control::{Nanos, Round};

use super::{Policies, Stall};
use crate::driver::Driver;
use crate::rules::Rules;
use crate::threads::{Hook, ThreadSettings};

type RoundHook = Arc<dyn Fn(usize, &Round) + Send + Sync>;
type StallHook = Arc<dyn Fn(&Stall) + Send + Sync>;

/// Which long work a multi-thread runtime stops, so that other work can run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Preemption {
    /// None. No signal handler is installed. A poll that stalls still loses its worker to another
    /// thread, and runs on beside it.
    Off,
    /// Polls of tasks.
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
