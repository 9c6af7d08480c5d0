//! A task's state word: wakes, aborts, its handle and its references.

use std::future::{pending, poll_fn};
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use super::Preemptions::{One, Three, Two};
use super::gate::Gate;
use super::rig::{Drops, Rig};
use super::{check, explore, outsider};

#[test]
fn wake_during_a_poll() {
    check(Three, || {
        let rig = Rig::new(1);
        let task = rig.spawn_at(0, async {
            let gate = Gate::new();
            gate.register().await;
            let opened = gate.clone();
            let opener = outsider(move || opened.open());
            gate.opened().await;
            opener
        });
        rig.start();
        rig.join(task).join().unwrap();
        rig.finish();
    });
}

/// Another thread wakes the task once, and this one so many times. Each wake must publish its write.
fn wake_from_two_threads(times: usize) {
    let rig = Rig::new(1);
    let (other, own) = (Gate::new(), Vec::from_iter((0..times).map(|_| Gate::new())));
    let gates = Vec::from_iter(own.iter().chain([&other]).cloned());
    let task = rig.spawn_asleep(0, async move {
        for gate in &gates {
            gate.register().await;
        }
        for gate in &gates {
            gate.opened().await;
        }
    });
    rig.start();
    let opener = outsider(move || other.open());
    own.into_iter().for_each(|gate| gate.open());
    rig.join(task);
    opener.join().unwrap();
    rig.finish();
}

/// The second wake finds the task asleep, queued or in a poll.
#[test]
fn two_wakes_of_one_task() {
    check(Two, || wake_from_two_threads(1));
}

/// The third may find it woken already, and so change nothing in its state.
#[test]
fn three_wakes_of_one_task() {
    check(One, || wake_from_two_threads(2));
}

#[test]
fn abort_against_completion() {
    explore(Three, ["cancelled", "completed"], || {
        let rig = Rig::new(1);
        let outputs = Drops::default();
        let made = outputs.clone();
        let task = rig.spawn_at(0, async move { made.value() });
        rig.start();
        task.abort();
        let outcome = match rig.block_on(task) {
            Ok(_output) => "completed",
            Err(error) if error.is_cancelled() => "cancelled",
            Err(_) => "panicked",
        };
        rig.finish();
        assert_eq!(outputs.count(), usize::from(outcome == "completed"));
        outcome
    });
}

#[test]
fn abort_against_falling_asleep() {
    check(Three, || {
        let rig = Rig::new(1);
        let task = rig.spawn_at(0, pending::<()>());
        rig.start();
        task.abort();
        assert!(rig.block_on(task).unwrap_err().is_cancelled());
        rig.finish();
    });
}

/// The handle leaves one waker and then replaces it, while the task completes.
#[test]
fn join_against_completion() {
    explore(Three, ["at once", "after a wait"], || {
        let rig = Rig::new(1);
        let mut task = rig.spawn_at(0, async { 7 });
        rig.start();
        let first = Pin::new(&mut task).poll(&mut Context::from_waker(Waker::noop()));
        let (output, outcome) = match first {
            Poll::Ready(output) => (output, "at once"),
            Poll::Pending => (rig.block_on(&mut task), "after a wait"),
        };
        assert_eq!(output.unwrap(), 7);
        drop(task);
        rig.finish();
        outcome
    });
}

/// One side drops the output, and one the waker that the handle left.
#[test]
fn detach_against_completion() {
    explore(Three, ["by the handle", "by the worker"], || {
        let rig = Rig::new(1);
        let outputs = Drops::default();
        let output = outputs.value();
        let mut task = rig.spawn_at(0, async move { output });
        let next = rig.spawn_at(0, async {});
        // This keeps the task allocated, so that freeing it cannot be what drops the output.
        let reference = task.abort_handle();
        let waiting = Pin::new(&mut task).poll(&mut Context::from_waker(Waker::noop()));
        assert!(waiting.is_pending());
        rig.start();
        drop(task);
        let dropped_so_far = outputs.count();
        rig.join(next);
        assert_eq!(outputs.count(), 1, "drops of the output");
        drop(reference);
        rig.finish();
        ["by the worker", "by the handle"][dropped_so_far]
    });
}

/// Any of the registry, a waker that is woken and a waker that is dropped may free the task.
#[test]
fn last_reference_frees_the_task() {
    check(Two, || {
        let rig = Rig::new(1);
        let task = rig.spawn_at(
            0,
            poll_fn(|cx| {
                let (woken, dropped) = (cx.waker().clone(), cx.waker().clone());
                Poll::Ready([outsider(|| woken.wake()), outsider(|| drop(dropped))])
            }),
        );
        rig.start();
        for thread in rig.join(task) {
            thread.join().unwrap();
        }
        rig.finish();
    });
}
