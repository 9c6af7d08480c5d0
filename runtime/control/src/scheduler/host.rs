//! What the scheduler asks of the executor that hosts it, and is told by it.

use std::sync::Arc;

use super::account::Accounted;
use super::limit::Meter;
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
    /// The lane's weight among its peers.
    fn weight(&self) -> f64;

    /// The group among whose members the lane competes, which is its own if that has children.
    /// A change takes effect after the lane's next turn.
    fn branch(&self) -> Option<&dyn SharedGroup> {
        None
    }

    /// The tightest limit that binds the lane, in cores.
    fn limit(&self) -> Option<f64>;

    /// Passes poll time to the group's `Meter` and returns its answer, or `None` with no limit.
    fn bill(&self, used: Nanos, now: Nanos) -> Option<Nanos>;

    /// Tells the group that one of its tasks waited this long from its wake to its poll.
    fn note_delay(&mut self, delay: Nanos);

    /// Tells the group of a poll that was [relayed](super::Scheduler::relay).
    fn note_poll(&mut self, used: Nanos);
}

/// A group as all workers share it.
pub trait SharedGroup: Send + Sync {
    /// The index of its lane.
    fn index(&self) -> usize;

    /// Its weight among its parent's members.
    fn weight(&self) -> u32;

    /// Its own limit, in cores.
    fn limit(&self) -> Option<f64>;

    /// Its parent, which never changes.
    fn parent(&self) -> Option<&dyn SharedGroup>;

    /// Calls `visit` under the lock of its meter. A child's is taken before its parent's.
    fn with_meter(&self, visit: &mut dyn FnMut(&mut Meter));

    /// Whether it can still be given work. Its branch stays open meanwhile, and so keeps its counts.
    fn has_handle(&self) -> bool;

    /// Another handle to it.
    fn share(&self) -> Arc<dyn SharedGroup>;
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
