//! Timers, kept by Flyball. They are not rounded to a millisecond.

mod futures;
#[cfg(feature = "test-util")]
mod paused;

pub use flyball::time::{Duration, Instant, Interval, MissedTickBehavior, interval, interval_at};
pub use futures::{Sleep, Timeout, sleep, sleep_until, timeout, timeout_at};
#[cfg(feature = "test-util")]
pub use paused::{advance, pause, resume};

/// Errors of timers.
pub mod error {
    pub use flyball::time::error::Elapsed;
    #[doc(no_inline)]
    pub use real_tokio::time::error::Error;
}
