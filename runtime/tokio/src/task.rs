//! Tasks, scheduled by Flyball.

pub mod coop;

pub use flyball::task::{
    AbortHandle, Id, JoinError, JoinHandle, JoinSet, LocalEnterGuard, LocalSet, block_in_place, id,
    spawn, spawn_blocking, spawn_local, try_id, yield_now,
};
#[doc(no_inline)]
pub use real_tokio::task::{LocalKey, futures};

// Where tokio had these before `coop`.
#[doc(hidden)]
pub use coop::{Unconstrained, consume_budget, unconstrained};
