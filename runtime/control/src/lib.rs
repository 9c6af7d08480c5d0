//! The regulators and scheduling policies of the Flyball async runtime.
//!
//! Flyball schedules in rounds. A process selection component ([`Psc`]) orders the runnable
//! processes, a budget computation component ([`Bcc`]) gives each a budget of poll time, and an
//! [`Intervention`] policy decides after each round whether the budgets are computed again. All
//! three are traits, and [`policies`] holds the ones that ship.
//!
//! This crate reads no clock and starts no thread. Times go in, as [`Nanos`], and ordered lists
//! and budgets come out.

#![forbid(unsafe_code)]

// Hidden items are `flyball`'s interface to this crate, and may change in any release.
#[doc(hidden)]
pub mod admission;
pub mod analysis;
#[doc(hidden)]
pub mod balance;
mod bcc;
mod error;
mod gains;
mod intervention;
mod keyed;
pub mod policies;
mod psc;
#[doc(hidden)]
pub mod quota;
#[doc(hidden)]
pub mod scheduler;
#[doc(hidden)]
pub mod tuning;

pub use bcc::{Bcc, Round, Standing};
pub use error::OutOfRange;
pub use gains::Gains;
pub use intervention::Intervention;
pub use psc::{Arrival, Job, Pace, Process, Psc};

/// A span of time, or a time on the scheduler's clock, in nanoseconds.
///
/// Budgets and credit can be negative and fractional, so they are `f64` in the same unit.
pub type Nanos = u64;

/// Converts a duration, saturating at about 584 years.
#[inline]
pub fn nanos(duration: std::time::Duration) -> Nanos {
    Nanos::try_from(duration.as_nanos()).unwrap_or(Nanos::MAX)
}
