//! The runtime's threads: one pool for all that run user code, and helpers that run none.

pub(crate) mod aside;
pub(crate) mod census;
mod pool;
mod settings;

#[cfg(tokio_unstable)]
pub(crate) use pool::PoolCounts;
pub(crate) use pool::{BlockingJob, Host, Pool};
pub(crate) use settings::{Hook, ThreadSettings, is_owned_by, join_by, spawn_helper};
