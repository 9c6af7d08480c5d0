//! Pausing Flyball's clock and tokio's together.

use std::time::Duration;

use crate::driver::TokioDriver;

/// Stops the clock. From then on it skips to the next timer whenever there is nothing to do.
///
/// # Panics
///
/// Outside a current-thread runtime, or if the clock is paused already.
#[track_caller]
pub fn pause() {
    flyball::time::pause();
    with_driver(|driver| driver.set_paused(true));
}

/// Lets the clock run on from where it stands.
///
/// # Panics
///
/// Outside a runtime, or if the clock is not paused.
#[track_caller]
pub fn resume() {
    flyball::time::resume();
    with_driver(|driver| driver.set_paused(false));
}

/// Moves the paused clock forward, and yields so that the timers passed can fire.
///
/// # Panics
///
/// Outside a runtime, or if the clock is not paused.
pub async fn advance(duration: Duration) {
    with_driver(|driver| driver.advance(duration));
    flyball::time::advance_ahead_of_timers(duration).await;
}

fn with_driver(body: impl FnOnce(&TokioDriver)) {
    let runtime = flyball::Handle::try_current().ok();
    if let Some(driver) = runtime.as_ref().and_then(TokioDriver::of) {
        body(driver);
    }
}
