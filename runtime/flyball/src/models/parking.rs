//! Threads that go to sleep while a wake comes.

use std::sync::Arc;
use std::time::Duration;

use super::Preemptions::{One, Three};
use super::gate::{Gate, Latch};
use super::rig::Rig;
use super::{check, outsider};
use crate::Builder;
use crate::driver::Driver;
use crate::sys::sync::{Condvar, Mutex};

/// A driver with no events, which only `unpark` wakes.
struct Quiet {
    unparked: Mutex<bool>,
    changed: Condvar,
}

impl Driver for Quiet {
    fn turn(&self) -> Duration {
        Duration::ZERO
    }

    fn park(&self, timeout: Option<Duration>) {
        let mut unparked = self.unparked.lock();
        while !std::mem::take(&mut *unparked) {
            unparked = self.changed.wait(unparked, timeout).0;
        }
    }

    fn unpark(&self) {
        *self.unparked.lock() = true;
        self.changed.notify_one();
    }
}

fn wake_while_the_worker_parks(rig: Rig) {
    let gate = Gate::new();
    let task = rig.spawn_asleep(0, gate.pass());
    rig.start();
    gate.open();
    rig.join(task);
    rig.finish();
}

#[test]
fn wake_against_park() {
    check(Three, || wake_while_the_worker_parks(Rig::new(1)));
}

#[test]
fn wake_against_park_in_the_driver() {
    check(Three, || {
        let driver = Arc::new(Quiet {
            unparked: Mutex::new(false),
            changed: Condvar::default(),
        });
        let mut builder = Builder::new_multi_thread();
        wake_while_the_worker_parks(Rig::build(builder.worker_threads(1).driver(driver)));
    });
}

/// On a current-thread runtime, a thread that leaves `block_on` passes the worker to one that
/// waits there for a task.
#[test]
fn block_on_passes_the_worker_on() {
    check(Three, || {
        let rig = Rig::build(&mut Builder::new_current_thread());
        let task = rig.spawn(async {});
        let executor = Arc::clone(&rig.executor);
        let other = outsider(move || executor.block_on(std::pin::pin!(Some(task)), true).unwrap());
        rig.block_on(async {});
        other.join().unwrap();
        rig.finish();
    });
}

/// One worker's poll ends only when two tasks, sent to it one after the other, have run.
#[test]
fn spawns_beside_a_poll_wake_the_idle_peer() {
    check(One, || {
        let (rig, first, second) = (Rig::new(2), Latch::new(), Latch::new());
        let awaited = second.clone();
        let blocked = rig.spawn_at(0, async move { awaited.wait() });
        rig.start();
        let ran = first.clone();
        drop(rig.spawn(async move { ran.open() }));
        first.wait();
        drop(rig.spawn(async move { second.open() }));
        rig.join(blocked);
        rig.finish();
    });
}

/// A poll spawns two tasks, and ends only when one of them has run.
#[test]
fn spawns_from_a_poll_wake_the_idle_peer() {
    check(One, || {
        let rig = Rig::new(2);
        let parent = rig.spawn_at(0, async {
            let ran = Latch::new();
            for ran in [ran.clone(), ran.clone()] {
                drop(crate::spawn(async move { ran.open() }));
            }
            ran.wait();
        });
        rig.start();
        rig.join(parent);
        rig.finish();
    });
}
