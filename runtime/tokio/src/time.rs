//! Timers, kept by Flyball. They are not rounded to a millisecond.

mod futures;
#[cfg(feature = "test-util")]
mod paused;

pub use flyball::time::{Duration, Instant, Interval, MissedTickBehavior};
pub use futures::{Sleep, Timeout, sleep, sleep_until, timeout, timeout_at};
#[cfg(feature = "test-util")]
pub use paused::{advance, pause, resume};

/// Tokio cuts a sleep or a period to 30 years, and a paused clock shows that.
const LONGEST_DELAY: Duration = Duration::from_secs(30 * 365 * 24 * 60 * 60);

/// Ticks now, and then once every `period`.
///
/// # Panics
///
/// If `period` is zero, or outside a runtime with timers enabled.
#[track_caller]
pub fn interval(period: Duration) -> Interval {
    interval_at(Instant::now(), period)
}

/// Ticks at `start`, and then once every `period`.
///
/// # Panics
///
/// As [`interval`] does.
#[track_caller]
pub fn interval_at(start: Instant, period: Duration) -> Interval {
    flyball::time::interval_at(start, period.min(LONGEST_DELAY)).with_full_tolerance()
}

/// Errors of timers.
pub mod error {
    pub use flyball::time::error::Elapsed;
    #[doc(no_inline)]
    pub use real_tokio::time::error::Error;
}
