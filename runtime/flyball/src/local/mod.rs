//! The run queues of `LocalSet`s.
//!
//! A local task may run only on its set's thread, and only while the set is polled, so no worker
//! can hold it. Each set has a scheduler of its own, which shares the runtime's clock and groups.

mod history;
mod lane;
mod queue;

use std::sync::Arc;

use flyball_control::Nanos;

pub(crate) use self::queue::Queue;
use crate::raw::TaskRef;
use crate::sys::mutex::Mutex;

pub(crate) type SharedQueue = Arc<Mutex<Queue>>;

/// The queues that a runtime lends to sets. One that comes back keeps its counts, for snapshots.
#[derive(Default)]
pub(crate) struct LocalQueues(Mutex<Vec<SharedQueue>>);

impl LocalQueues {
    /// A queue that no set has. Dropping it gives it back.
    pub(crate) fn lend(&self, make: impl FnOnce() -> Queue) -> SharedQueue {
        let mut queues = self.0.lock();
        if let Some(free) = queues.iter().find(|queue| Arc::strong_count(queue) == 1) {
            return Arc::clone(free);
        }
        let new = Arc::new(Mutex::new(make()));
        queues.push(Arc::clone(&new));
        new
    }

    /// The local task to blame for what `host` has done since `since`, or else `host` itself.
    pub(crate) fn blame(&self, host: &TaskRef, since: Nanos, now: Nanos) -> TaskRef {
        let guest = |queue: &SharedQueue| queue.lock().blame(host.info().id, since, now);
        (self.all().iter().find_map(guest)).unwrap_or_else(|| host.clone())
    }

    /// The local task that is being polled inside `host`, or else `host` itself.
    #[cfg(all(feature = "inspect", target_os = "linux", target_arch = "x86_64"))]
    pub(crate) fn guest_of(&self, host: TaskRef) -> TaskRef {
        let guest = |queue: &SharedQueue| {
            let queue = queue.lock();
            let (task, _, polled_in) = queue.running()?;
            (polled_in == Some(host.info().id)).then(|| task.clone())
        };
        self.all().iter().find_map(guest).unwrap_or(host)
    }

    pub(crate) fn all(&self) -> Vec<SharedQueue> {
        self.0.lock().clone()
    }
}
