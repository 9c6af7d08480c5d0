//! A worker that changes threads during a poll.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use super::Preemptions::Three;
use super::rig::Rig;
use super::{check, explore};
use crate::signal::Signal;
use crate::task::block_in_place;
use crate::time::sleep;
use crate::{Handle, yield_now};

/// Takes the only worker from its poll, as the monitor does after a stall. Returns whether there
/// was a poll.
fn relieve(rig: &Rig) -> bool {
    let core = rig.shared.workers[0].core.lock();
    let is_polling = core.polling.is_some();
    if is_polling {
        rig.shared.hand_over(0, core);
    }
    is_polling
}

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

#[test]
fn hand_over_against_the_returning_poll() {
    explore(Three, [false, true], || {
        let rig = Rig::new(1);
        let task = rig.spawn_at(0, yield_now());
        rig.start();
        let was_relieved = relieve(&rig);
        rig.join(task);
        rig.finish();
        was_relieved
    });
}

#[test]
fn hand_over_against_a_spawn_from_the_poll() {
    explore(Three, [false, true], || {
        let rig = Rig::new(1);
        let parent = rig.spawn_at(0, async { crate::spawn(async {}).await.unwrap() });
        rig.start();
        let was_relieved = relieve(&rig);
        rig.join(parent);
        rig.finish();
        was_relieved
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
    check(Three, move || {
        let rig = Rig::new(1);
        let polling = Arc::new(Signal::new(None));
        let announce = Arc::clone(&polling);
        let task = rig.spawn_at(0, async move {
            announce.raise();
            block_unannounced(future());
        });
        rig.start();
        polling.park(None);
        assert!(relieve(&rig));
        rig.join(task);
        rig.finish();
    });
}

/// The task that the blocked one waits for is behind it on the only worker.
#[test]
fn block_in_place_frees_the_worker() {
    check(Three, || {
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
