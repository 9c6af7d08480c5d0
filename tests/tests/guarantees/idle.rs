//! Nothing waits behind a poll while another worker is idle.

use std::sync::mpsc;
use std::time::Duration;

use flyball::time::sleep;
use flyball::{Runtime, spawn};
use flyball_tests::{Flavor, without_hanging};

/// Runs `test` on two workers, neither of which can be taken from its poll.
fn without_relief(test: fn(&Runtime)) {
    without_hanging(move || {
        for _ in 0..20 {
            let mut builder = Flavor::Workers(2).builder();
            test(&builder.max_spare_threads(0).build().unwrap());
        }
    });
}

/// Keeps a worker until the result is dropped.
fn occupy(runtime: &Runtime) -> mpsc::Sender<()> {
    let ((release, released), (start, started)) = (mpsc::channel(), mpsc::channel());
    runtime.spawn(async move { (start.send(()), released.recv()) });
    started.recv().unwrap();
    release
}

#[test]
fn every_spawn_from_outside_reaches_the_idle_worker() {
    without_relief(|runtime| {
        let _occupied = occupy(runtime);
        for _ in 0..5 {
            runtime.block_on(runtime.spawn(async {})).unwrap();
        }
    });
}

#[test]
fn the_idle_worker_fires_a_timer_that_was_set_from_outside() {
    without_relief(|runtime| {
        let _occupied = occupy(runtime);
        for millis in [1, 8] {
            runtime.block_on(async { sleep(Duration::from_millis(millis)).await });
        }
    });
}

#[test]
fn the_idle_worker_takes_the_child_and_the_timer_of_a_blocked_poll() {
    without_relief(|runtime| {
        let parent = runtime.spawn(async {
            futures::executor::block_on(async {
                spawn(async {}).await.unwrap();
                sleep(Duration::from_millis(1)).await;
            });
        });
        runtime.block_on(parent).unwrap();
    });
}
