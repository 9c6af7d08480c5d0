//! The monotonic clock of some virtual machines steps back. No timer may be lost to that.

// On these, rustix reads the clock without the C library.
#![cfg(all(
    target_os = "linux",
    any(target_arch = "x86_64", target_arch = "aarch64")
))]

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use flyball_tokio as tokio;
use rustix::time::{ClockId, Timespec};
use tokio::runtime::{Builder, Runtime};
use tokio::time::{Instant, sleep};

const SLEEP: Duration = Duration::from_millis(10);
const PATIENCE: Duration = Duration::from_secs(60);

/// How many nanoseconds the clock that this process reads is behind the kernel's.
static BEHIND: AtomicU64 = AtomicU64::new(0);

// SAFETY: it has the signature of the C library's function, which it stands in for.
#[allow(unsafe_code)]
#[unsafe(no_mangle)]
extern "C" fn clock_gettime(clock: i32, time: &mut std::mem::MaybeUninit<Timespec>) -> i32 {
    let Ok(clock) = ClockId::try_from(clock) else {
        return -1;
    };
    let mut now = rustix::time::clock_gettime(clock);
    if clock == ClockId::Monotonic {
        now -= Timespec::try_from(Duration::from_nanos(BEHIND.load(SeqCst))).unwrap();
    }
    time.write(now);
    0
}

fn step_back(step: Duration) {
    BEHIND.fetch_add(step.as_nanos().try_into().unwrap(), SeqCst);
}

fn sleep_through(step: Duration, runtime: &Runtime) {
    thread::scope(|scope| {
        scope.spawn(|| {
            thread::sleep(SLEEP / 2);
            step_back(step);
        });
        runtime.block_on(async {
            let task = tokio::spawn(sleep(SLEEP));
            sleep(SLEEP).await;
            task.await.unwrap();
        });
    });
}

/// Steps back inside polls, which the scheduler times.
async fn step_while_busy(step: Duration) {
    let tasks = [(); 4].map(|()| {
        tokio::spawn(async move {
            let mut timer = Box::pin(sleep(step));
            timer.as_mut().await;
            let before = Instant::now();
            step_back(step);
            assert!(timer.is_elapsed());
            tokio::task::yield_now().await;
            tokio::time::sleep_until(before).await;
        })
    });
    for task in tasks {
        task.await.unwrap();
    }
}

#[test]
fn timers_fire_after_the_clock_steps_back() {
    let (running, ended) = mpsc::channel::<()>();
    let test = thread::spawn(move || {
        let _running = running;
        for flavor in [Builder::new_current_thread, Builder::new_multi_thread] {
            for enable in [Builder::enable_all, Builder::enable_time] {
                let runtime = enable(&mut flavor()).build().unwrap();
                for step in [2, 300, 5000].map(Duration::from_micros) {
                    // The kernel's own timeouts would end early by the sum of all steps.
                    BEHIND.store(0, SeqCst);
                    sleep_through(step, &runtime);
                    runtime.block_on(step_while_busy(step));
                }
            }
        }
    });
    let hung = ended.recv_timeout(PATIENCE) == Err(mpsc::RecvTimeoutError::Timeout);
    assert!(!hung, "a timer was lost");
    test.join().unwrap();

    let before = Instant::now();
    step_back(PATIENCE / 10);
    assert!(Instant::now() < before, "the steps did not reach the clock");
}
