//! Runtimes leave nothing behind. This counts for the whole process, so it is the only test here.

use std::time::Duration;

use flyball::task::{LocalSet, block_in_place, spawn_blocking};
use flyball::time::sleep;
use flyball::{Group, Periodic, spawn, yield_now};
use flyball_tests::census::{Census, CountingAllocator};
use flyball_tests::{Flavor, without_hanging};

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator::system();

const FLAVORS: [Flavor; 4] = [
    Flavor::CurrentThread,
    Flavor::Workers(1),
    Flavor::Workers(2),
    Flavor::Workers(8),
];

/// Uses every kind of thread, timer and task, and leaves some of each unfinished.
async fn use_everything(flavor: Flavor) {
    const HOUR: Duration = Duration::from_secs(3600);
    spawn(sleep(HOUR));
    Group::builder("limited")
        .limit(0.5)
        .build()
        .spawn(sleep(HOUR));
    Periodic::new(HOUR).spawn(|_| sleep(HOUR)).unwrap();
    // A task that holds its own waker and its own runtime.
    spawn(async {
        let _handle = flyball::Handle::current();
        let (_sender, receiver) = futures::channel::oneshot::channel::<()>();
        receiver.await
    });
    let local = LocalSet::new();
    local.spawn_local(sleep(HOUR));
    local.run_until(yield_now()).await;
    spawn_blocking(|| ()).await.unwrap();
    if flavor != Flavor::CurrentThread {
        spawn(async { block_in_place(|| ()) }).await.unwrap();
    }
    spawn(sleep(Duration::from_micros(10))).await.unwrap();
}

fn build_and_drop(runtimes: usize) {
    for flavor in FLAVORS.into_iter().cycle().take(runtimes) {
        without_hanging(move || flavor.runtime().block_on(use_everything(flavor)));
    }
}

#[test]
fn a_thousand_runtimes_leave_no_thread_descriptor_or_allocation() {
    let baseline = Census::baseline(&ALLOCATOR, || build_and_drop(FLAVORS.len()));
    build_and_drop(1000);
    baseline.is_restored(&ALLOCATOR).unwrap();
}
