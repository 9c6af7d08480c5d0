//! Tasks that are in someone's hands when the runtime shuts down.

use std::future::{pending, poll_fn};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures::FutureExt;

use super::Preemptions::{Three, Two};
use super::gate::{Gate, Latch};
use super::rig::Rig;
use super::{check, explore, outsider};
use crate::sys::clock::END_OF_TIME;
use crate::task::block_in_place;
use crate::{Handle, JoinHandle, yield_now};

/// How a task ended, which it must have.
fn fate<T>(task: JoinHandle<T>) -> &'static str {
    match task.now_or_never().expect("a task outlived its runtime") {
        Ok(_) => "completed",
        Err(error) if error.is_cancelled() => "cancelled",
        Err(_) => "panicked",
    }
}

/// Checks that a task's future is dropped inside its runtime's context.
fn in_context<F: Future>(future: F) -> impl Future<Output = F::Output> {
    struct Witness;

    impl Drop for Witness {
        fn drop(&mut self) {
            assert!(Handle::try_current().is_ok(), "dropped outside the runtime");
        }
    }

    let witness = Witness;
    future.inspect(move |_| drop(witness))
}

/// Shuts down while this thread runs `race`, and returns how the task from that ended.
fn shut_down_during<T>(rig: Rig, race: impl FnOnce(&Rig) -> JoinHandle<T>) -> &'static str {
    rig.start();
    let executor = Arc::clone(&rig.executor);
    let closer = outsider(move || executor.shut_down(None));
    let task = race(&rig);
    closer.join().unwrap();
    let fate = fate(task);
    rig.audit();
    fate
}

/// Starts the workers, shuts down at once, and returns how `task` ended.
pub(super) fn start_and_shut_down<T>(rig: Rig, task: JoinHandle<T>) -> &'static str {
    rig.start();
    rig.shut_down();
    let fate = fate(task);
    rig.audit();
    fate
}

#[test]
fn spawn_against_shutdown() {
    explore(Three, ["cancelled", "completed"], || {
        shut_down_during(Rig::new(1), |rig| rig.spawn(async {}))
    });
}

#[test]
fn wake_against_shutdown() {
    explore(Three, ["cancelled", "completed"], || {
        let rig = Rig::new(1);
        let gate = Gate::new();
        let task = rig.spawn_asleep(0, in_context(gate.pass()));
        shut_down_during(rig, |_| {
            gate.open();
            task
        })
    });
}

/// One worker's thread tears down while the other's poll yields or completes.
#[test]
fn poll_against_shutdown() {
    explore(Two, ["cancelled", "completed"], || {
        let rig = Rig::new(2);
        let task = rig.spawn_at(0, in_context(yield_now()));
        start_and_shut_down(rig, task)
    });
}

#[test]
fn steal_against_shutdown() {
    explore(Two, ["cancelled"], || {
        let rig = Rig::new(2);
        drop(rig.spawn_at(1, in_context(pending::<()>())));
        let task = rig.spawn_at(1, in_context(pending::<()>()));
        start_and_shut_down(rig, task)
    });
}

/// The only worker's thread blocks in place on a timer that shutdown alone will wake.
#[test]
fn block_in_place_against_shutdown() {
    explore(Two, ["cancelled", "completed"], || {
        let rig = Rig::new(1);
        let timers = Arc::clone(rig.executor.timers());
        // A `Sleep` would panic when it found the timers closed.
        let closed =
            poll_fn(
                move |cx| match timers.set(END_OF_TIME, cx.waker().clone(), || false) {
                    Ok(_) => Poll::Pending,
                    Err(_) => Poll::Ready(()),
                },
            );
        let task = rig.spawn_at(0, async {
            block_in_place(|| Handle::current().block_on(closed));
        });
        start_and_shut_down(rig, task)
    });
}

/// The only worker's thread is in a poll that only another task's destructor ends.
#[test]
fn blocked_poll_against_shutdown() {
    struct OpenOnDrop(Latch);

    impl Drop for OpenOnDrop {
        fn drop(&mut self) {
            self.0.open();
        }
    }

    check(Two, || {
        let (rig, polling, dropped) = (Rig::new(1), Latch::new(), Latch::new());
        let (announce, opener) = (polling.clone(), OpenOnDrop(dropped.clone()));
        drop(rig.spawn_asleep(0, pending::<()>().map(|()| drop(opener))));
        let blocked = rig.spawn_at(0, async move {
            announce.open();
            dropped.wait();
        });
        rig.start();
        polling.wait();
        rig.executor.shut_down(Some(Duration::ZERO));
        // The watchdog's next tick.
        rig.executor.threads.grow().unwrap();
        rig.executor.threads.join(None);
        assert_eq!(fate(blocked), "completed");
        rig.audit();
    });
}

#[test]
fn spawn_blocking_against_shutdown() {
    explore(Two, ["cancelled", "completed"], || {
        shut_down_during(Rig::new(1), |rig| {
            Handle(Arc::clone(&rig.executor)).spawn_blocking(|| ())
        })
    });
}

/// A task that is not `Send` is dropped by its set, whichever thread was waking it.
#[test]
fn wake_against_dropping_a_local_set() {
    check(Three, || {
        let set = crate::task::LocalSet::new();
        let gate = Gate::new();
        let task = set.spawn_local(gate.pass());
        assert!(set.run_until(pending::<()>()).now_or_never().is_none());
        let opener = outsider(move || gate.open());
        drop(set);
        assert_eq!(fate(task), "cancelled");
        opener.join().unwrap();
    });
}
