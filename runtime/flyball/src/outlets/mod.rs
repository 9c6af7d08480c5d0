//! The ways out of the process for what the workers measure. Each is a feature.

#[cfg(all(feature = "inspect", unix))]
pub(crate) mod inspect;
#[cfg(any(feature = "trace", all(feature = "inspect", unix)))]
mod json;
#[cfg(feature = "metrics")]
mod metrics;
#[cfg(feature = "trace")]
pub(crate) mod trace;
