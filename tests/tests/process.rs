//! What a runtime does to its process: threads, signals and memory. Each step needs the process to
//! itself and builds on the one before, so this is the only test here.

#![cfg(target_os = "linux")]
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::hint::black_box;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use std::{fs, ptr};

use flyball::runtime::Preemption;
use flyball::time::sleep;
use flyball::{Group, JoinSet, Runtime};
use flyball_tests::{Flavor, spin, wait_until, without_hanging};

/// Has one lock for all threads, and counts the bytes in use.
struct OneLock(std::sync::Mutex<usize>);

#[global_allocator]
static ALLOCATOR: OneLock = OneLock(std::sync::Mutex::new(0));

// SAFETY: it passes every call on to the system's allocator.
unsafe impl GlobalAlloc for OneLock {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let mut used = self.0.lock().unwrap();
        *used += layout.size();
        // SAFETY: as the caller's.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let mut used = self.0.lock().unwrap();
        *used -= layout.size();
        // SAFETY: as the caller's.
        unsafe { System.dealloc(block, layout) }
    }
}

static SIGNALS: AtomicUsize = AtomicUsize::new(0);

extern "C" fn count_signal(_: libc::c_int) {
    SIGNALS.fetch_add(1, SeqCst);
}

/// Installs the program's own handler, and returns whether it was still there.
fn claim_signal() -> bool {
    let own = count_signal as *const () as libc::sighandler_t;
    // SAFETY: the handler only touches an atomic.
    unsafe { libc::signal(libc::SIGURG, own) == own }
}

/// The names of the process's threads, and whether each blocks `SIGTERM`.
fn threads() -> Vec<(String, bool)> {
    let describe = |task: fs::DirEntry| {
        let status = fs::read_to_string(task.path().join("status")).ok()?;
        let field = |key| {
            Some(
                status
                    .lines()
                    .find_map(|line| line.strip_prefix(key))?
                    .trim(),
            )
        };
        let mask = u64::from_str_radix(field("SigBlk:")?, 16).ok()?;
        Some((
            field("Name:")?.to_owned(),
            mask >> (libc::SIGTERM - 1) & 1 == 1,
        ))
    };
    fs::read_dir("/proc/self/task")
        .unwrap()
        .flatten()
        .filter_map(describe)
        .collect()
}

fn one_worker(preemption: Preemption) -> Runtime {
    Flavor::Workers(1)
        .builder()
        .preemption(preemption)
        .build()
        .unwrap()
}

/// Runs two polls that end only after a third has run, and returns the count of preemptions.
fn compete(runtime: &Runtime, work: fn()) -> u64 {
    static DONE: AtomicBool = AtomicBool::new(false);
    DONE.store(false, SeqCst);
    let long = [(); 2].map(|()| {
        runtime.spawn(async move {
            while !DONE.load(SeqCst) {
                work();
            }
        })
    });
    runtime.spawn(async {
        for _ in 0..50 {
            sleep(Duration::from_millis(1)).await;
            black_box(vec![0_u8; 100]);
        }
        DONE.store(true, SeqCst);
    });
    runtime
        .block_on(futures::future::try_join_all(long))
        .unwrap();
    runtime.handle().snapshot().workers[0].preemptions
}

fn a_current_thread_runtime_starts_no_thread_and_leaves_timer_slack_alone() {
    // SAFETY: the option takes nothing.
    let slack = || unsafe { libc::prctl(libc::PR_GET_TIMERSLACK) };
    let before = (threads().len(), slack());
    Flavor::CurrentThread.runtime().block_on(async {
        spin(Duration::from_millis(15));
        sleep(Duration::from_millis(1)).await;
        assert_eq!((threads().len(), slack()), before);
    });
}

fn off_installs_no_handler_and_helpers_block_signals() {
    claim_signal();
    let runtime = one_worker(Preemption::Off);
    assert_eq!(compete(&runtime, std::hint::spin_loop), 0);
    assert!(claim_signal());
    let threads = threads();
    assert!(threads.iter().any(|(name, _)| name == "flyball-reports"));
    for (name, blocks) in threads.iter().filter(|it| it.0.starts_with("flyball-")) {
        assert_eq!(*blocks, name != "flyball-worker", "{name}");
    }
}

fn a_blocked_signal_leaves_relief() {
    // SAFETY: the set is initialised before it is used.
    let change_mask = |how| unsafe {
        let mut set = std::mem::zeroed();
        libc::sigemptyset(&mut set);
        libc::sigaddset(&mut set, libc::SIGURG);
        libc::pthread_sigmask(how, &set, ptr::null_mut());
    };
    change_mask(libc::SIG_BLOCK);
    let runtime = one_worker(Preemption::Polls);
    change_mask(libc::SIG_UNBLOCK);
    assert_eq!(compete(&runtime, std::hint::spin_loop), 0);
    assert!(claim_signal());
}

fn an_earlier_handler_gets_its_own_signals_only() {
    assert!(compete(&one_worker(Preemption::Polls), std::hint::spin_loop) > 0);
    assert_eq!(SIGNALS.load(SeqCst), 0);
    // SAFETY: the signal has a handler.
    unsafe { libc::raise(libc::SIGURG) };
    assert_eq!(SIGNALS.load(SeqCst), 1);
}

fn a_suspended_poll_may_hold_the_allocators_lock() {
    let allocate = || drop(black_box(Box::new(0)));
    assert!(compete(&one_worker(Preemption::Polls), allocate) > 0);
}

fn a_later_handler_leaves_relief() {
    assert!(!claim_signal());
    assert_eq!(
        compete(&one_worker(Preemption::Polls), std::hint::spin_loop),
        0
    );
    assert_eq!(SIGNALS.load(SeqCst), 1);
}

fn memory_comes_back_after_a_burst_of_tasks_and_groups(flavor: Flavor) {
    const KEPT: usize = 1 << 20;
    let used = || *ALLOCATOR.0.lock().unwrap();
    let (runtime, before) = (flavor.runtime(), used());
    runtime.block_on(async {
        let mut tasks = JoinSet::new();
        let nap = || sleep(Duration::from_millis(200));
        (0..30_000).for_each(|_| _ = tasks.spawn(nap()));
        let grouped =
            Vec::from_iter((0..2000).map(|_| Group::builder("brief").build().spawn(nap())));
        assert!(used() > before + 4 * KEPT);
        tasks.join_all().await;
        futures::future::join_all(grouped).await;
    });
    assert!(wait_until(|| {
        runtime
            .block_on(runtime.spawn(async { sleep(Duration::from_millis(5)).await }))
            .unwrap();
        used() < before + KEPT
    }));
    assert!(runtime.handle().snapshot().groups.len() < 100);
}

#[test]
fn the_process_is_left_as_a_program_expects() {
    without_hanging(|| {
        a_current_thread_runtime_starts_no_thread_and_leaves_timer_slack_alone();
        off_installs_no_handler_and_helpers_block_signals();
        a_blocked_signal_leaves_relief();
        an_earlier_handler_gets_its_own_signals_only();
        a_suspended_poll_may_hold_the_allocators_lock();
        a_later_handler_leaves_relief();
    });
    for flavor in [Flavor::CurrentThread, Flavor::Workers(2)] {
        without_hanging(move || memory_comes_back_after_a_burst_of_tasks_and_groups(flavor));
    }
}
