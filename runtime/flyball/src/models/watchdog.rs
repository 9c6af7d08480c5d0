//! The watchdog, and user code that runs under a worker's lock.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use flyball_control::{Arrival, Nanos, Psc};

use super::Preemptions::{Three, Two};
use super::gate::{Gate, Latch};
use super::rig::Rig;
use super::{check, outsider};
use crate::Builder;
use crate::sys::sync::AtomicBool;
use crate::task::Runnable;

/// The watchdog goes to sleep as the worker wakes for a poll, which ends only once it is watched.
#[test]
fn watchdog_sleeps_as_a_worker_wakes() {
    check(Three, || {
        let (rig, watched) = (Rig::new(1), Latch::new());
        rig.start();
        let awaited = watched.clone();
        let executor = Arc::clone(&rig.executor);
        let watchdog = outsider(move || {
            executor.watchdog.sleep_if(|| executor.are_at_rest());
            watched.open();
        });
        let task = rig.spawn(async move { awaited.wait() });
        rig.join(task);
        watchdog.join().unwrap();
        rig.finish();
    });
}

/// One worker parks, and would take back the alarm, as the other wakes for such a poll. Flags stand
/// for the workers, whose loops would multiply the schedules.
#[test]
fn a_worker_that_parks_leaves_the_alarm_for_its_peer() {
    check(Two, || {
        let executor = Rig::new(1).executor;
        let is_parked = Arc::new([true; 2].map(AtomicBool::new));
        let (watching, seen) = (Arc::clone(&executor), Arc::clone(&is_parked));
        let watchdog = outsider(move || {
            (watching.watchdog).sleep_if(|| seen.iter().all(|it| it.load(SeqCst)));
        });
        let (waking, own) = (Arc::clone(&executor), Arc::clone(&is_parked));
        let peer = outsider(move || {
            own[1].store(false, SeqCst);
            waking.watchdog.note_activity();
        });
        is_parked[0].store(false, SeqCst);
        executor.watchdog.note_activity();
        (executor.watchdog).note_rest(0, || is_parked[1].load(SeqCst));
        is_parked[0].store(true, SeqCst);
        peer.join().unwrap();
        watchdog.join().unwrap();
    });
}

/// The watchdog wakes and waits for its next tick, as a worker parks that has seen it asleep.
#[test]
fn a_worker_that_parks_leaves_a_waking_watchdog_its_tick() {
    check(Three, || {
        let executor = Rig::new(1).executor;
        let watching = Arc::clone(&executor);
        let watchdog = outsider(move || {
            watching.watchdog.sleep_if(|| true);
            watching.watchdog.signal.lower();
            watching.watchdog.wait(watching.watchdog.tick);
        });
        executor.watchdog.signal.raise();
        executor.watchdog.note_rest(0, || true);
        watchdog.join().unwrap();
    });
}

/// Its PSC calls `before_pop` as it gives up its `nth` task.
fn rig_with_psc(nth: usize, before_pop: impl Fn() + Clone + Send + Sync + 'static) -> Rig {
    struct Meddling<F>(Vec<Runnable>, usize, F);

    impl<F: Fn() + Send + 'static> Psc<Runnable> for Meddling<F> {
        fn push(&mut self, task: Runnable, _: Arrival, _: Nanos) {
            self.0.insert(0, task);
        }

        fn pop(&mut self, _: Nanos) -> Option<Runnable> {
            let task = self.0.pop()?;
            self.1 = self.1.wrapping_sub(1);
            if self.1 == 0 {
                (self.2)();
            }
            Some(task)
        }
    }

    let psc = move || Meddling(Vec::new(), nth, before_pop.clone());
    Rig::build(Builder::new_multi_thread().worker_threads(1).psc(psc))
}

#[test]
fn policy_wakes_a_task_under_the_lock() {
    check(Three, || {
        let gate = Gate::new();
        let opened = gate.clone();
        let rig = rig_with_psc(2, move || opened.open());
        let woken = rig.spawn_asleep(0, gate.pass());
        rig.start();
        drop(rig.spawn(async {}));
        rig.join(woken);
        rig.finish();
    });
}

/// The policy keeps the lock until the watchdog has had its look.
#[test]
fn watchdog_does_not_wait_for_the_lock() {
    check(Three, || {
        let (locked, looked) = (Latch::new(), Latch::new());
        let (announce, awaited) = (locked.clone(), looked.clone());
        let rig = rig_with_psc(1, move || {
            announce.open();
            awaited.wait();
        });
        let task = rig.spawn_at(0, async {});
        rig.start();
        locked.wait();
        assert!(!rig.relieve());
        looked.open();
        rig.join(task);
        rig.finish();
    });
}
