//! What the scheduler asks of the executor that hosts it, and is told by it.

use super::account::Accounted;
use super::reservation::Reservation;
use crate::Nanos;

/// A runnable task, as the scheduler sees it.
pub trait Task: Accounted {
    /// The index of the task's lane, which is the same on every worker.
    fn lane(&self) -> usize;

    /// Whether the task has a reservation.
    fn is_periodic(&self) -> bool;

    /// Calls `visit` with the task's reservation, if it has one.
    fn reservation<R>(&self, visit: impl FnOnce(&mut Reservation) -> R) -> Option<R>;
}

/// A group's settings, which may change at any time.
pub trait Group {
    /// The group's weight.
    fn weight(&self) -> f64;

    /// The group's limit, in cores.
    fn limit(&self) -> Option<f64>;

    /// Passes poll time to the group's `Meter` and returns its answer, or `None` with no limit.
    fn bill(&self, used: Nanos, now: Nanos) -> Option<Nanos>;

    /// Tells the group that one of its tasks waited this long from its wake to its poll.
    fn note_delay(&mut self, delay: Nanos);

    /// Tells the group of a poll that was [relayed](super::Scheduler::relay).
    fn note_poll(&mut self, used: Nanos);
}

/// How a poll, or a slice of one, ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The task is ready to run again.
    Yielded,
    /// It stopped at a checkpoint.
    Interrupted,
    /// It waits for a wake.
    Blocked,
    /// It is ready to run again, but the executor takes it away.
    Withdrawn,
    /// Its poll has been stopped, and goes on when it is next picked.
    Preempted,
    /// Its poll goes on outside the scheduler.
    Relieved,
    /// It is done.
    Finished,
}
