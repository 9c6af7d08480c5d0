//! A poll that is detached from its worker, suspended and resumed.

use std::time::Duration;

use super::Preemptions::Two;
use super::gate::Gate;
use super::rig::Rig;
use super::shutdown::start_and_shut_down;
use super::{check, explore};
use crate::runtime::Preemption;
use crate::sys::sync::thread;
use crate::{Builder, time};

/// A slice and a half.
const LONG: Duration = Duration::from_micros(150);

fn rig() -> Rig {
    Rig::with_preemption(
        Builder::new_multi_thread().worker_threads(1),
        Preemption::Polls,
    )
}

/// The light task runs in the middle of the long poll, and the worker then goes home.
#[test]
fn long_poll_gives_way_and_resumes() {
    check(Two, || {
        let rig = rig();
        let long = rig.spawn_at(0, async {
            time::consume(3 * LONG);
            thread::current().id()
        });
        let light = rig.spawn_at(0, async { time::Instant::now() });
        rig.start();
        let ran_at = rig.join(light);
        assert!(ran_at.into_std() < rig.executor.clock.instant_at(rig.executor.clock.now()));
        let home = rig.join(long);
        while rig.join(rig.spawn(async { thread::current().id() })) != home {
            thread::yield_now();
        }
        rig.finish();
    });
}

/// The wake comes before the poll is detached, while it is, or after it has returned.
#[test]
fn wake_against_a_preempted_poll() {
    check(Two, || {
        let (rig, gate) = (rig(), Gate::new());
        let first = Gate::new();
        let (started, passed) = (first.pass(), gate.clone());
        let task = rig.spawn_asleep(0, async move {
            passed.register().await;
            started.await;
            time::consume(LONG);
            passed.opened().await;
        });
        first.open();
        rig.start();
        gate.open();
        rig.join(task);
        rig.finish();
    });
}

#[test]
fn abort_against_a_preempted_poll() {
    check(Two, || {
        let rig = rig();
        let task = rig.spawn_at(0, async {
            time::consume(LONG);
            std::future::pending::<()>().await;
        });
        let witness = rig.spawn_at(0, async {});
        rig.start();
        task.abort();
        rig.join(witness);
        assert!(rig.block_on(task).unwrap_err().is_cancelled());
        rig.finish();
    });
}

/// The poll is running, queued or overseen, or has left its receipt.
#[test]
fn shutdown_against_a_preempted_poll() {
    explore(Two, ["cancelled", "completed"], || {
        let rig = rig();
        let task = rig.spawn_at(0, async { time::consume(LONG) });
        start_and_shut_down(rig, task)
    });
}
