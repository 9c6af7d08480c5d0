//! Snapshots, and the ways out of the process for them. Each of those is a feature.

#[cfg(all(feature = "inspect", unix))]
pub(crate) mod inspect;
#[cfg(any(feature = "trace", all(feature = "inspect", unix)))]
mod json;
#[cfg(feature = "metrics")]
mod metrics;
mod survey;
#[cfg(feature = "trace")]
pub(crate) mod trace;

pub(crate) use survey::snapshot;
