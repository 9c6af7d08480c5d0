//! What a worker decides, apart from the order of its tasks.
//!
//! Nothing here has a lock, a clock or a thread, or knows the rest of the worker. Events and the
//! time go in, and what to do comes out.

mod crew;
mod forecast;
mod linger;
#[cfg(all(test, not(flyball_loom)))]
mod simulation;

pub(super) use crew::{Crew, Duty, Front, MEMORY, Observation, Start, Work, endless_after};
pub(crate) use forecast::LONG_POLL;
pub(super) use forecast::{Forecast, Forecasts, History, Site};
pub(super) use linger::{LINGER, Lingering};
