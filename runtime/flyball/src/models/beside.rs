//! A long poll on a worker's back thread.

use std::time::Duration;

use super::Preemptions::Two;
use super::gate::Gate;
use super::rig::Rig;
use super::shutdown::start_and_shut_down;
use super::{check, explore};
use crate::sys::sync::thread;
use crate::{JoinHandle, time};

const LONG: Duration = Duration::from_millis(1);

/// Before the start, has a task run one long poll and then wakes it, so that `rest` begins at the back.
fn spawn_known_long<F>(rig: &Rig, gate: &Gate, rest: F) -> JoinHandle<F::Output>
where
    F: Future<Output: Send> + Send + 'static,
{
    let (first, later) = (Gate::new(), gate.clone());
    let started = first.pass();
    let task = rig.spawn_asleep(0, async move {
        later.register().await;
        time::consume(LONG);
        started.await;
        rest.await
    });
    first.open();
    task
}

/// The task falls asleep on the back thread, or is woken first and queued again from there.
#[test]
fn wake_against_a_poll_beside_the_worker() {
    check(Two, || {
        let (rig, gate) = (Rig::with_back_thread(), Gate::new());
        let passed = gate.clone();
        let task = spawn_known_long(&rig, &gate, async move { passed.opened().await });
        rig.start();
        gate.open();
        rig.join(task);
        rig.finish();
    });
}

/// The back thread must rouse a front that parks meanwhile.
#[test]
fn a_task_that_turns_out_short_goes_back_to_the_front() {
    check(Two, || {
        let rig = Rig::with_back_thread();
        let task = spawn_known_long(&rig, &Gate::new(), async {
            let back = thread::current().id();
            crate::yield_now().await;
            back != thread::current().id()
        });
        rig.start();
        assert!(rig.join(task));
        rig.finish();
    });
}

/// The task is in the inbox, in the back queue or in its poll, or has left its receipt.
#[test]
fn shutdown_against_the_back_queue() {
    explore(Two, ["cancelled", "completed"], || {
        let rig = Rig::with_back_thread();
        let task = spawn_known_long(&rig, &Gate::new(), async {});
        start_and_shut_down(rig, task)
    });
}
