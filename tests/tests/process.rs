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
    compete_as(&Group::builder("weighted").weight(2).build(), runtime, work)
}

fn compete_as(group: &Group, runtime: &Runtime, work: fn()) -> u64 {
    static DONE: AtomicBool = AtomicBool::new(false);
    DONE.store(false, SeqCst);
    let long = [(); 2].map(|()| {
        let long = async move {
            while !DONE.load(SeqCst) {
                work();
            }
        };
        group.spawn_on(long, runtime.handle())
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

fn off_installs_no_handler() {
    claim_signal();
    let runtime = one_worker(Preemption::Off);
    assert_eq!(compete(&runtime, std::hint::spin_loop), 0);
    assert!(claim_signal());
}

fn long_polls_that_nothing_governs_install_no_handler() {
    let (group, runtime) = (
        Group::builder("plain").build(),
        one_worker(Preemption::Polls),
    );
    assert!(compete_as(&group, &runtime, std::hint::spin_loop) > 0);
    let job = runtime.spawn_blocking(|| spin(Duration::from_millis(20)));
    runtime.block_on(job).unwrap();
    assert!(claim_signal());
}

fn change_mask(how: libc::c_int, signal: libc::c_int) {
    // SAFETY: the set is initialised before it is used.
    unsafe {
        let mut set = std::mem::zeroed();
        libc::sigemptyset(&mut set);
        libc::sigaddset(&mut set, signal);
        libc::pthread_sigmask(how, &set, ptr::null_mut());
    }
}

fn helpers_block_the_signals_that_workers_do() {
    for blocks in [false, true] {
        let mut builder = Flavor::Workers(1).builder();
        builder.preemption(Preemption::Off);
        if blocks {
            builder.on_thread_start(|| change_mask(libc::SIG_BLOCK, libc::SIGTERM));
        }
        let runtime = builder.build().unwrap();
        compete(&runtime, std::hint::spin_loop);
        assert!(wait_until(|| {
            let mut ours = threads();
            ours.retain(|(name, _)| name.starts_with("flyball-"));
            ours.iter().any(|(name, _)| name == "flyball-reports")
                && ours.iter().all(|&(_, is_blocked)| is_blocked == blocks)
        }));
    }
}

fn a_blocked_signal_leaves_relief() {
    change_mask(libc::SIG_BLOCK, libc::SIGURG);
    let runtime = one_worker(Preemption::Polls);
    change_mask(libc::SIG_UNBLOCK, libc::SIGURG);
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

/// The filter stays with the calling thread and those that it starts.
fn a_filter_that_kills_for_setting_a_slice_is_never_met() {
    let step = |code: u32, jf, k| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf,
        k,
    };
    let mut steps = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(
            libc::BPF_JMP | libc::BPF_JEQ,
            1,
            libc::SYS_sched_setattr as u32,
        ),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_KILL_PROCESS),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let filter = libc::sock_fprog {
        len: steps.len() as u16,
        filter: steps.as_mut_ptr(),
    };
    // SAFETY: the filter points to as many steps as it says.
    let is_installed = unsafe {
        libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
        libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &filter) == 0
    };
    if !is_installed {
        return eprintln!("skipped: this system has no seccomp");
    }
    assert!(compete(&one_worker(Preemption::Polls), std::hint::spin_loop) > 0);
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
        off_installs_no_handler();
        long_polls_that_nothing_governs_install_no_handler();
        helpers_block_the_signals_that_workers_do();
        a_blocked_signal_leaves_relief();
        an_earlier_handler_gets_its_own_signals_only();
        a_suspended_poll_may_hold_the_allocators_lock();
        a_filter_that_kills_for_setting_a_slice_is_never_met();
        a_later_handler_leaves_relief();
    });
    for flavor in [Flavor::CurrentThread, Flavor::Workers(2)] {
        without_hanging(move || memory_comes_back_after_a_burst_of_tasks_and_groups(flavor));
    }
}
