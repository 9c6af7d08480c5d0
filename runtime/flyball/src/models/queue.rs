//! Run queues and inboxes: push, pop and steal.

use super::Preemptions::{Three, Two};
use super::gate::Gate;
use super::rig::{Rig, here};
use super::{check, explore, outsider};

/// A task pushes a child while its worker pops and a peer steals.
#[test]
fn push_pop_and_steal() {
    explore(Two, [0, 1], || {
        let rig = Rig::new(2);
        let parent = rig.spawn_at(0, async { crate::spawn(async {}).await.unwrap() });
        let sibling = rig.spawn_at(0, async { here() });
        rig.start();
        let worker = rig.join(sibling);
        rig.join(parent);
        rig.finish();
        worker
    });
}

/// Only the first letter in an inbox raises the signal, which must do for both.
#[test]
fn two_senders_to_one_inbox() {
    check(Three, || {
        let rig = Rig::new(1);
        let gate = Gate::new();
        let woken = rig.spawn_asleep(0, gate.pass());
        rig.start();
        let opener = outsider(move || gate.open());
        rig.join(rig.spawn(async {}));
        rig.join(woken);
        opener.join().unwrap();
        rig.finish();
    });
}

/// A thief opens the inbox of a worker that is in a poll.
#[test]
fn steal_from_an_inbox() {
    explore(Two, [0, 1], || {
        let rig = Rig::new(2);
        let gate = Gate::new();
        let passed = gate.pass();
        let woken = rig.spawn_asleep(0, async {
            passed.await;
            here()
        });
        let busy = rig.spawn_at(0, async {});
        rig.start();
        gate.open();
        let worker = rig.join(woken);
        rig.join(busy);
        rig.finish();
        worker
    });
}
