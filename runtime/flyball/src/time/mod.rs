//! Sleeps, timeouts and intervals, and a virtual clock for tests.
//!
//! Timers are not rounded to a tick, and never fire early.

pub mod error;
mod instant;
mod interval;
mod paused;
mod sleep;
mod timeout;

pub use std::time::Duration;

pub use instant::Instant;
pub use interval::{Interval, MissedTickBehavior, interval, interval_at};
pub use paused::{advance, advance_ahead_of_timers, consume, pause, resume};
pub use sleep::{Sleep, sleep, sleep_until};
pub use timeout::{Timeout, timeout, timeout_at};

use crate::executor::context;
use crate::sys::clock;

/// The current runtime's time, or the system's outside one.
#[inline]
fn now() -> std::time::Instant {
    let of_runtime = || context::with_runtime(|shared| shared.clock.instant_at(shared.clock.now()));
    clock::ever_paused()
        .then(of_runtime)
        .flatten()
        .unwrap_or_else(std::time::Instant::now)
}
