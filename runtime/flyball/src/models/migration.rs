//! Tasks that change workers.

use flyball_control::balance::Move;

use super::Preemptions::Two;
use super::explore;
use super::gate::Gate;
use super::rig::{Rig, here};
use crate::yield_now;

/// The balance loop moves a task that is queued, in a poll or gone.
#[test]
fn move_against_the_poll() {
    explore(Two, [(0, 0), (0, 1), (1, 1)], || {
        let rig = Rig::new(2);
        let task = rig.spawn_at(0, async {
            let first = here();
            yield_now().await;
            (first, here())
        });
        let planned = Move {
            from: 0,
            to: 1,
            lane: 0,
            task: Some(task.id().get()),
            count: 1,
        };
        rig.start();
        rig.executor
            .carry_out(crate::worker::Side::Front, planned, 0);
        let workers = rig.join(task);
        rig.finish();
        workers
    });
}

/// A task follows its waker to another worker, and sleeps there while the next wake comes.
#[test]
fn wake_follows_a_task_that_has_moved() {
    explore(Two, [0, 1], || {
        let rig = Rig::new(2);
        let (first, second) = (Gate::new(), Gate::new());
        let both = futures::future::join(first.pass(), second.pass());
        let moved = rig.spawn_asleep(0, async {
            both.await;
            here()
        });
        let waker = rig.spawn_at(1, async move { first.open() });
        rig.start();
        second.open();
        let worker = rig.join(moved);
        rig.join(waker);
        rig.finish();
        worker
    });
}
