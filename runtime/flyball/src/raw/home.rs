//! Where a task goes when it is woken.

use std::sync::Arc;

use super::Runnable;

/// A queue of tasks. Its methods run in a waker's caller, so they must not poll or drop a future.
pub(crate) trait Schedule: Send + Sync + 'static {
    /// Tells this queue from every other that exists.
    fn key(&self) -> usize;

    /// Queues `task` if the calling thread runs the queue that has `key`, or else gives it back.
    ///
    /// It has no `self`, since the task may end before this returns, and take its home with it.
    /// That saves a wake on the queue's own thread the counting of a reference.
    fn offer(key: usize, task: Runnable) -> Option<Runnable>
    where
        Self: Sized;

    /// Queues `task` from any thread.
    fn send(&self, task: Runnable);
}

/// A [`Schedule`] that a task can point to with one word.
pub(crate) struct Home {
    key: usize,
    offer: fn(usize, Runnable) -> Option<Runnable>,
    queue: Box<dyn Schedule>,
}

impl Home {
    pub(crate) fn new<S: Schedule>(queue: S) -> Arc<Self> {
        Arc::new(Self {
            key: queue.key(),
            offer: S::offer,
            queue: Box::new(queue),
        })
    }
}

impl Runnable {
    #[inline]
    pub(super) fn send_home(mut self) {
        let Home { key, offer, .. } = **self.home();
        if let Some(task) = offer(key, self) {
            task.send_home_from_afar();
        }
    }

    #[inline(never)]
    fn send_home_from_afar(mut self) {
        Arc::clone(self.home()).queue.send(self);
    }
}
