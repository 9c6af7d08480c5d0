//! The virtual clock.

use std::time::Duration;

use flyball_control::nanos;

use crate::Handle;
use crate::worker::context;

/// Stops the clock of the current runtime.
///
/// From then on, time passes only through [`advance`] and [`consume`], and by skipping to the
/// next timer whenever the runtime has nothing to do and no blocking job is under way.
///
/// # Panics
///
/// Panics outside a current-thread runtime, or if the clock is paused already.
#[track_caller]
pub fn pause() {
    let Ok(Handle(shared)) = Handle::try_current() else {
        panic!("time cannot be frozen from outside a runtime");
    };
    assert!(
        !shared.config.multi_thread,
        "`time::pause()` requires the `current_thread` runtime, which the `test` attribute uses by default"
    );
    assert!(!shared.clock.is_paused(), "time is already frozen");
    shared.clock.pause();
    shared.rouse_only_worker();
}

/// Lets the clock run on from where it stands.
///
/// # Panics
///
/// Panics outside a current-thread runtime, or if the clock is not paused.
#[track_caller]
pub fn resume() {
    let Handle(shared) = paused_runtime();
    assert!(
        !shared.config.multi_thread,
        "the clock of a multi-thread runtime stays paused"
    );
    shared.clock.resume();
    context::with_lease(|lease| lease.set_stopwatch());
    shared.rouse_only_worker();
}

/// Moves the paused clock forward, and yields so that the timers passed can fire.
///
/// No task is charged for the time.
///
/// # Panics
///
/// Panics outside a runtime, or if the clock is not paused.
pub async fn advance(duration: Duration) {
    move_forward(duration);
    crate::yield_now().await;
}

/// As [`advance`], but a `block_on` resumes before the tasks that the timers wake, as in tokio.
#[doc(hidden)] // For flyball-tokio.
pub async fn advance_ahead_of_timers(duration: Duration) {
    move_forward(duration);
    context::with_lease(|lease| lease.outruns_timers.set(true));
    crate::yield_now().await;
}

fn move_forward(duration: Duration) {
    let Handle(shared) = paused_runtime();
    let before = shared.clock.now();
    shared
        .clock
        .advance_to(before.saturating_add(nanos(duration)));
    crate::sys::excused::add(shared.clock.now() - before);
    context::with_lease_of(&shared, |lease| lease.excuse(shared.clock.now() - before));
    shared.rouse_only_worker();
}

/// Moves the paused clock forward as if the calling poll had computed for `duration`.
///
/// On the virtual clock this is all that a poll costs, so scheduling can be tested exactly. A
/// runtime that preempts does so inside this call.
///
/// ```
/// use flyball::time::{self, Duration, Instant};
///
/// # #[flyball::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() {
/// let start = Instant::now();
/// flyball::spawn(async { time::consume(Duration::from_millis(3)) }).await.unwrap();
/// assert_eq!(start.elapsed(), Duration::from_millis(3));
/// # }
/// ```
///
/// # Panics
///
/// Panics outside a runtime, or if the clock is not paused.
#[track_caller]
pub fn consume(duration: Duration) {
    let Handle(shared) = paused_runtime();
    let (clock, time) = (&shared.clock, nanos(duration));
    if context::with_lease_of(&shared, |lease| lease.consume(time)).is_none() {
        clock.advance_to(clock.now().saturating_add(time));
    }
}

#[track_caller]
fn paused_runtime() -> Handle {
    let Ok(handle) = Handle::try_current() else {
        panic!("time cannot be frozen from outside a runtime");
    };
    assert!(
        handle.0.clock.is_paused(),
        "time is not frozen; call `time::pause()` first"
    );
    handle
}
