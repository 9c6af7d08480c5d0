//! The pool behind `spawn_blocking`.

use std::sync::Arc;

use super::Preemptions::Two;
use super::check;
use super::rig::Rig;
use crate::{Builder, Handle};

/// The second job finds the pool's one thread in a job, going to sleep or asleep.
#[test]
fn job_against_a_thread_falling_asleep() {
    check(Two, || {
        let rig = Rig::build(
            Builder::new_multi_thread()
                .worker_threads(1)
                .max_blocking_threads(1),
        );
        let handle = Handle(Arc::clone(&rig.executor));
        for _ in 0..2 {
            rig.block_on(handle.spawn_blocking(|| ())).unwrap();
        }
        drop(handle);
        rig.finish();
    });
}
