//! Shutdown must release whatever a poll that is blocked in place waits for.

use std::future::pending;
use std::sync::mpsc;
use std::time::Duration;

use flyball::task::block_in_place;
use flyball::{Builder, Handle, Runtime};

fn one_worker() -> Runtime {
    Builder::new_multi_thread()
        .worker_threads(1)
        .stall_threshold(Duration::MAX)
        .build()
        .unwrap()
}

#[test]
fn a_sleep_that_is_blocked_on_in_place_ends() {
    let runtime = one_worker();
    let (blocked, is_blocked) = mpsc::channel();
    let task = runtime.spawn(async move {
        block_in_place(|| {
            blocked.send(()).unwrap();
            Handle::current().block_on(flyball::time::sleep(Duration::MAX));
        });
    });
    is_blocked.recv().unwrap();
    drop(runtime);
    assert!(one_worker().block_on(task).unwrap_err().is_panic());
}

#[test]
fn a_poll_that_blocks_in_place_after_shutdown_began_sees_other_tasks_cancelled() {
    let runtime = one_worker();
    let (polling, is_polling) = mpsc::channel();
    let (closing, is_closing) = mpsc::channel();
    let other = runtime.spawn(pending::<()>());
    let task = runtime.spawn(async move {
        polling.send(()).unwrap();
        is_closing.recv().unwrap();
        block_in_place(|| Handle::current().block_on(other))
    });
    is_polling.recv().unwrap();
    runtime.shutdown_background();
    closing.send(()).unwrap();
    let other = one_worker().block_on(task).unwrap();
    assert!(other.unwrap_err().is_cancelled());
}
