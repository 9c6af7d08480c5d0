//! What a future can ask of the worker that polls it.

use super::{context, without_driver};

/// Whether the task that is being polled should give way.
pub(crate) fn slot_is_over() -> bool {
    context::with_seat(|seat| seat.interrupt_if_due()).unwrap_or(false)
}

/// Whether this thread is polling a task of a runtime that is shutting down.
pub(crate) fn is_last_poll() -> bool {
    context::with_seat(|seat| seat.shared.is_closing()).unwrap_or(false)
}

/// Calls `poll_next` until it returns `false`, from inside a poll, for tasks that are part of it.
///
/// The driver sets each of them up afresh. With one cooperative budget between them, the first
/// could spend it all, every time.
pub(crate) fn run_nested_polls(mut poll_next: impl FnMut() -> bool) {
    let driver = context::with_runtime(|shared| shared.config.driver.clone()).flatten();
    match driver.filter(|_| context::entered() != context::Entered::No) {
        Some(driver) => driver.allow_blocking(&mut || driver.run_polls(&mut poll_next)),
        None => without_driver(&mut poll_next),
    }
}
