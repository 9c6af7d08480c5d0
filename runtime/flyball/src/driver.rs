//! How a runtime waits for I/O.
//!
//! Flyball has no sockets of its own. A [`Driver`] connects it to a reactor, which the workers
//! turn on their own threads between polls. Crates that run their own reactor, such as
//! `async-io`, need no driver.

use std::task::{Context, Poll};
use std::time::Duration;

use crate::raw::current;
#[cfg(all(feature = "inspect", target_os = "linux"))]
#[doc(hidden)] // For flyball-tokio's reactor.
pub use crate::sys::door::Door;

/// A source of I/O events that the workers turn.
///
/// At most one thread at a time is inside [`turn`](Self::turn), [`park`](Self::park) or
/// [`skip`](Self::skip), and that thread is never inside [`run_polls`](Self::run_polls).
pub trait Driver: upcast::AsAny + Send + Sync {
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

    /// Calls `body` once. In it the thread runs a worker or the loop of a `block_on`.
    ///
    /// It is called inside [`enter`](Self::enter), and never around a blocking job. This is the
    /// place to set up what must last from one poll to the next.
    fn run_loop(&self, body: &mut dyn FnMut()) {
        body();
    }

    /// The count that the driver's own resources keep, if they keep one. Inside
    /// [`run_loop`](Self::run_loop), timers and join handles then draw on it too.
    fn coop_budget(&self) -> Option<&'static dyn CoopBudget> {
        None
    }

    /// Calls `poll_next`, which polls one future, until it returns `false`.
    ///
    /// This is the place to set up whatever each poll needs afresh.
    fn run_polls(&self, poll_next: &mut dyn FnMut() -> bool) {
        while poll_next() {}
    }

    /// A function that does all that [`run_polls`](Self::run_polls) does between two calls.
    ///
    /// With one, `poll_next` may poll several futures and call it between them, which is faster.
    fn between_polls(&self) -> Option<fn()> {
        None
    }

    /// Calls `body` once, with the effects of `run_polls` undone, for `block_in_place`.
    fn allow_blocking(&self, body: &mut dyn FnMut()) {
        body();
    }

    /// Releases the driver's resources, after the runtime has dropped its tasks.
    fn shutdown(&self) {}

    /// The driver's part of the runtime's metrics.
    #[cfg(tokio_unstable)]
    fn counts(&self) -> DriverCounts {
        DriverCounts::default()
    }
}

/// What a driver adds to the [metrics](crate::runtime::RuntimeMetrics) of like names.
#[cfg(tokio_unstable)]
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
#[allow(missing_docs)]
pub struct DriverCounts {
    pub blocking_threads: usize,
    pub idle_blocking_threads: usize,
    pub blocking_queue_depth: usize,
    pub budget_forced_yields: u64,
    pub descriptors_registered: u64,
    pub descriptors_deregistered: u64,
    pub ready_events: u64,
}

impl dyn Driver {
    /// This driver as its own type, if that is `T`.
    pub fn downcast_ref<T: Driver>(&self) -> Option<&T> {
        self.as_any().downcast_ref()
    }
}

/// Rust 1.85 cannot turn a trait object into one of its supertrait.
mod upcast {
    use std::any::Any;

    pub trait AsAny: Any {
        fn as_any(&self) -> &dyn Any;
    }

    impl<T: Any> AsAny for T {
        fn as_any(&self) -> &dyn Any {
            self
        }
    }
}

/// A thread's count of the ready results that one poll may take before it must yield.
///
/// A task needs one count for all that it awaits. With two, a `select!` or a timeout takes a
/// future that is out of one for a future that is waiting. [`Driver::run_polls`] refills it.
pub trait CoopBudget {
    /// Whether [`spend`](Self::spend) would succeed.
    fn has_remaining(&self) -> bool;

    /// Takes one unit, or else wakes the task and returns `Pending`.
    fn spend(&self, cx: &mut Context<'_>) -> Poll<()>;

    /// Calls `body` once with no bound, and then puts the count back.
    fn lift(&self, body: &mut dyn FnMut());

    /// Calls `poll_next` until it returns `false`, each time with a full count, and then puts the
    /// count back. A `LocalSet` calls this from inside a poll.
    fn refill_for_each(&self, poll_next: &mut dyn FnMut() -> bool);
}

/// Calls `body`, which runs a worker or the loop of a `block_on`, as `driver` wants it run.
pub(crate) fn run_loop<R>(driver: Option<&dyn Driver>, body: impl FnOnce() -> R) -> R {
    let _budget = current::share_budget(driver.and_then(Driver::coop_budget));
    match driver {
        Some(driver) => call_through(|body| driver.run_loop(body), body),
        None => body(),
    }
}

/// Passes `body` through a wrapper that cannot be generic over it.
pub(crate) fn call_through<R>(wrap: impl FnOnce(&mut dyn FnMut()), body: impl FnOnce() -> R) -> R {
    let (mut body, mut result) = (Some(body), None);
    wrap(&mut || result = body.take().map(|body| body()));
    result.expect("a driver calls the body that it is given, once")
}
