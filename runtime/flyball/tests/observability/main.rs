//! Snapshots, stall reports, and the outlets that carry them.

mod rules;
mod snapshot;
mod stalls;
mod support;
#[cfg(feature = "trace")]
mod trace;
