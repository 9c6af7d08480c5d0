//! How a runtime waits for I/O.
//!
//! Flyball has no sockets of its own. A [`Driver`] connects it to a reactor, which the workers
//! turn on their own threads between polls. Crates that run their own reactor, such as
//! `async-io`, need no driver.

use std::any::Any;
use std::time::Duration;

/// A source of I/O events that the workers turn.
///
/// At most one thread at a time is inside [`turn`](Self::turn), [`park`](Self::park) or
/// [`skip`](Self::skip), and that thread is never inside [`run_polls`](Self::run_polls).
pub trait Driver: Any + Send + Sync {
    /// Delivers the events that are ready, without waiting.
    ///
    /// Returns the time spent on tasks that belong to the driver itself. Workers that have work
    /// space their turns so that those tasks get the share of a group of weight 1.
    fn turn(&self) -> Duration;

    /// Delivers events until [`unpark`](Self::unpark) is called or `timeout` has passed.
    ///
    /// It may return early. The runtime calls `unpark` when an event wakes one of its tasks.
    fn park(&self, timeout: Option<Duration>);

    /// Takes the place of `park` when the runtime's clock is paused and free to skip ahead.
    ///
    /// A driver with timers or blocking work of its own waits until time may pass, or until
    /// `unpark`, and returns how far to skip: at most `limit`, the time to the runtime's next
    /// timer. `None` leaves the skip to the runtime.
    fn skip(&self, limit: Option<Duration>) -> Option<Duration> {
        let _ = limit;
        None
    }

    /// Ends the current `park`, or the next one if none is under way. Any thread may call it,
    /// the parked one included.
    fn unpark(&self);

    /// Calls `body` once, with the driver available to the code inside it.
    ///
    /// This wraps each thread of the runtime, each `block_on`, and the dropping of tasks at
    /// shutdown. Calls may nest.
    fn enter(&self, body: &mut dyn FnMut()) {
        body();
    }

    /// Calls `poll_next`, which polls one future, until it returns `false`.
    ///
    /// This is the place to set up whatever each poll needs afresh.
    fn run_polls(&self, poll_next: &mut dyn FnMut() -> bool) {
        while poll_next() {}
    }

    /// Calls `body` once, with the effects of `run_polls` undone, for `block_in_place`.
    fn allow_blocking(&self, body: &mut dyn FnMut()) {
        body();
    }

    /// Releases the driver's resources, after the runtime has dropped its tasks.
    fn shutdown(&self) {}
}
