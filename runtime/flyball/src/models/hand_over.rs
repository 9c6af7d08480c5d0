//! A worker that changes threads during a poll.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use super::Preemptions::{Three, Two};
use super::gate::Latch;
use super::rig::Rig;
use super::{check, explore};
use crate::sys::signal::Signal;
use crate::sys::sync::thread;
use crate::task::block_in_place;
use crate::time::sleep;
use crate::{Handle, yield_now};

/// Blocks the thread without telling the runtime, as another executor's `block_on` does.
fn block_unannounced(future: impl Future<Output = ()>) {
    let signal = Arc::new(Signal::new(None));
    let waker = Waker::from(Arc::clone(&signal));
    let mut future = pin!(future);
    while future
        .as_mut()
        .poll(&mut Context::from_waker(&waker))
        .is_pending()
    {
        while !signal.lower() {
            signal.park(None);
        }
    }
}

/// Whether `second` ends on another thread than the poll before it, which the watchdog meets.
fn changes_thread<F>(second: fn() -> F) -> bool
where
    F: Future<Output = thread::ThreadId> + Send + 'static,
{
    let (rig, polling) = (Rig::new(1), Latch::new());
    let announce = polling.clone();
    let task = rig.spawn_at(0, async move {
        announce.open();
        thread::current().id() != second().await
    });
    rig.start();
    polling.wait();
    rig.relieve();
    let has_changed = rig.join(task);
    rig.finish();
    has_changed
}

#[test]
fn hand_over_against_the_returning_poll() {
    explore(Three, [false, true], || {
        changes_thread(|| async {
            let sibling = crate::spawn(async { thread::current().id() });
            yield_now().await;
            sibling.await.unwrap()
        })
    });
}

#[test]
fn hand_over_against_a_spawn_from_the_poll() {
    explore(Two, [false, true], || {
        changes_thread(|| async {
            crate::spawn(async { thread::current().id() })
                .await
                .unwrap()
        })
    });
}

/// The poll spawns as it loses the worker, and does not return until the child has run.
#[test]
fn hand_over_against_a_child_that_the_poll_waits_for() {
    block_while_losing_the_worker(|| async { crate::spawn(async {}).await.unwrap() });
}

/// The poll sets a timer as it loses the worker, and does not return until that has fired.
#[test]
fn hand_over_against_a_timer_from_the_poll() {
    block_while_losing_the_worker(|| async { sleep(Duration::from_millis(1)).await });
}

fn block_while_losing_the_worker<F: Future<Output = ()> + 'static>(future: fn() -> F) {
    check(Two, move || {
        let rig = Rig::new(1);
        let polling = Latch::new();
        let announce = polling.clone();
        let task = rig.spawn_at(0, async move {
            announce.open();
            block_unannounced(future());
        });
        rig.start();
        polling.wait();
        while !rig.relieve() {
            thread::yield_now();
        }
        rig.join(task);
        rig.finish();
    });
}

/// The task that the blocked one waits for is behind it on the only worker.
#[test]
fn block_in_place_frees_the_worker() {
    check(Two, || {
        let rig = Rig::new(1);
        let task = rig.spawn_at(0, async {
            let child = crate::spawn(async {});
            block_in_place(|| Handle::current().block_on(child)).unwrap();
        });
        rig.start();
        rig.join(task);
        rig.finish();
    });
}
