//! Snapshots, stall reports, and the outlets that carry them.

#[cfg(feature = "tower")]
mod layers;
mod long_rules;
mod rules;
mod snapshot;
mod stalls;
mod support;
#[cfg(feature = "trace")]
mod trace;
