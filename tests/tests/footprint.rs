//! An idle runtime does nothing, and a dropped one leaves nothing.
//!
//! Both are counted for the whole process, so there is only one test here.

use std::time::Duration;
use std::{fs, thread};

use flyball::task::{LocalSet, block_in_place, spawn_blocking};
use flyball::time::sleep;
use flyball::{Group, Periodic, spawn, yield_now};
use flyball_tests::census::{Census, CountingAllocator};
use flyball_tests::{Counter, Flavor, wait_until, without_hanging};
use futures::channel::oneshot;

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
        let (_sender, receiver) = oneshot::channel::<()>();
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

fn a_thousand_runtimes_leave_no_thread_descriptor_or_allocation() {
    let baseline = Census::baseline(&ALLOCATOR, || build_and_drop(FLAVORS.len()));
    build_and_drop(1000);
    baseline.is_restored(&ALLOCATOR).unwrap();
}

/// How often the process's other threads have gone to sleep. Zero where Linux does not say.
fn sleeps_of_other_threads() -> u64 {
    let own = fs::canonicalize("/proc/thread-self").ok();
    let threads = fs::read_dir("/proc/self/task")
        .into_iter()
        .flatten()
        .flatten();
    let sleeps = |thread: fs::DirEntry| {
        let path = fs::canonicalize(thread.path())
            .ok()
            .filter(|path| Some(path) != own.as_ref())?;
        let status = fs::read_to_string(path.join("status")).ok()?;
        let count = status
            .lines()
            .find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"))?;
        count.trim().parse::<u64>().ok()
    };
    threads.filter_map(sleeps).sum()
}

fn nothing_ticks_while_a_runtime_is_idle(flavor: Flavor) {
    /// Many times the period of the monitor and of the balance loop.
    const QUIET: Duration = Duration::from_millis(200);
    let (runtime, (finish, finished)) = (flavor.runtime(), oneshot::channel::<()>());
    runtime.block_on(use_everything(flavor));
    thread::scope(|scope| {
        scope.spawn(|| runtime.block_on(finished));
        let fell_silent = wait_until(|| {
            let before = sleeps_of_other_threads();
            thread::sleep(QUIET);
            assert!(before > 0 || !cfg!(target_os = "linux"));
            sleeps_of_other_threads() == before
        });
        drop(finish);
        assert!(fell_silent, "a thread keeps waking on {flavor:?}");
    });
}

fn a_tick_wakes_one_thread(flavor: Flavor) {
    const PERIOD: Duration = Duration::from_millis(10);
    const TICKS: u32 = 4;
    let (runtime, ticks) = (flavor.runtime(), Counter::default());
    let (ticking, (finish, finished)) = (ticks.clone(), oneshot::channel::<()>());
    runtime.spawn(async move {
        loop {
            sleep(PERIOD).await;
            ticking.bump();
        }
    });
    thread::scope(|scope| {
        scope.spawn(|| runtime.block_on(finished));
        // A worker that the machine holds up does wake the watchdog, so it may take several tries.
        let is_alone = wait_until(|| {
            let before = (ticks.get(), sleeps_of_other_threads());
            thread::sleep(TICKS * PERIOD);
            let sleeps = sleeps_of_other_threads().wrapping_sub(before.1);
            let ticks = (ticks.get() - before.0) as u64;
            ticks >= u64::from(TICKS - 1) && sleeps <= ticks
        });
        drop(finish);
        assert!(is_alone, "ticks wake other threads on {flavor:?}");
    });
}

#[test]
fn idle_and_dropped_runtimes_cost_nothing() {
    a_thousand_runtimes_leave_no_thread_descriptor_or_allocation();
    FLAVORS
        .into_iter()
        .for_each(nothing_ticks_while_a_runtime_is_idle);
    FLAVORS.into_iter().for_each(a_tick_wakes_one_thread);
}
