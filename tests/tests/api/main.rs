//! The parts of the API that keep tokio's meaning, and executor-neutral crates.

mod attributes;
mod blocking_pool;
mod interval;
mod join_set;
mod local_set;
mod neutral_crates;
mod timeout;
mod traits;
