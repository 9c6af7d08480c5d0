//! Tells every worker that a waiting task may have less reason to wait: it was aborted, or its
//! group's limit changed. Neither a task's handle nor a group knows which worker has the task.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

#[inline]
fn with_count<R>(visit: impl FnOnce(&AtomicU64) -> R) -> R {
    // Loom runs each model on one real thread, and models must not see each other.
    #[cfg(flyball_loom)]
    {
        std::thread_local!(static REQUESTS: AtomicU64 = const { AtomicU64::new(0) });
        REQUESTS.with(visit)
    }
    #[cfg(not(flyball_loom))]
    {
        static REQUESTS: AtomicU64 = AtomicU64::new(0);
        visit(&REQUESTS)
    }
}

pub(crate) fn request() {
    with_count(|count| count.fetch_add(1, Release));
}

/// The number of requests so far.
#[inline]
pub(crate) fn requests() -> u64 {
    with_count(|count| count.load(Acquire))
}
