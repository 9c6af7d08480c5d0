//! Timers that other threads set and change.

use std::pin::Pin;
use std::task::{Context, Waker};
use std::time::Duration;

use super::Preemptions::Three;
use super::check;
use super::rig::Rig;
use crate::time::sleep;

const NAP: Duration = Duration::from_millis(1);

#[test]
fn timer_armed_while_the_worker_parks() {
    check(Three, || {
        let rig = Rig::new(1);
        rig.start();
        rig.block_on(async { sleep(NAP).await });
        rig.finish();
    });
}

#[test]
fn timer_changes_waker_while_it_fires() {
    check(Three, || {
        let rig = Rig::new(1);
        let mut nap = rig.executor.in_context(|| sleep(NAP));
        let armed = Pin::new(&mut nap).poll(&mut Context::from_waker(Waker::noop()));
        assert!(armed.is_pending());
        rig.start();
        rig.block_on(nap);
        rig.finish();
    });
}
