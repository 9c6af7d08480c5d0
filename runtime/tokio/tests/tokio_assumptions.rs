//! What the driver assumes of tokio and tokio does not promise. No Flyball code runs here: a
//! failure means that a release of tokio has changed. Each test names the source file that it pins.

use std::future::{pending, poll_fn};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll, Wake, Waker};
use std::thread;
use std::time::Duration;

use real_tokio::runtime::{Builder, Handle, Runtime};
use real_tokio::task::coop::{poll_proceed, unconstrained};
use real_tokio::task::{block_in_place, spawn_blocking};

const BUDGET: usize = 128;

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

/// One turn, as the driver makes it.
fn turn(runtime: &Runtime) {
    let mut started = false;
    runtime.block_on(poll_fn(|cx| {
        if std::mem::replace(&mut started, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }));
}

/// Spends the budget and says what it was, or `None` if there is no limit.
fn spend_budget(waker: &Waker) -> Option<usize> {
    (0..=BUDGET).find(|_| {
        poll_proceed(&mut Context::from_waker(waker))
            .map(|unit| unit.made_progress())
            .is_pending()
    })
}

fn budget() -> Option<usize> {
    spend_budget(Waker::noop())
}

#[derive(Default)]
struct Flag(AtomicBool);

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
    }
}

/// `runtime/park.rs`
#[test]
fn handle_block_on_sets_a_budget_for_each_poll_even_without_io() {
    let runtime = Builder::new_current_thread().build().unwrap();
    assert_eq!(budget(), None);
    runtime.handle().block_on(async {
        assert_eq!(budget(), Some(BUDGET));
        real_tokio::task::yield_now().await;
        assert_eq!(budget(), Some(BUDGET));
    });
}

/// `task/coop/mod.rs`
#[test]
fn an_unused_guard_sets_the_budget_that_it_was_taken_from_wherever_it_is_dropped() {
    let guard = runtime().handle().block_on(poll_fn(poll_proceed));
    assert_eq!(budget(), None);
    drop(guard);
    assert_eq!(budget(), Some(BUDGET));
}

/// `runtime/context.rs`: a wake deferred to tokio's scheduler would wait for the next turn.
#[test]
fn a_spent_budget_wakes_the_task_at_once() {
    let woken = Arc::new(Flag::default());
    runtime().handle().block_on(async {
        spend_budget(&woken.clone().into());
        assert!(woken.0.load(SeqCst));
    });
}

/// `runtime/handle.rs`
#[test]
fn handle_block_on_leaves_the_reactor_to_other_threads() {
    let runtime = runtime();
    let task = runtime.spawn(async {});
    runtime.handle().block_on(async {
        assert!(!task.is_finished());
        thread::scope(|scope| _ = scope.spawn(|| turn(&runtime)));
        assert!(task.is_finished());
    });
}

/// `runtime/scheduler/multi_thread/worker.rs`
#[test]
fn block_in_place_leaves_the_context_of_handle_block_on() {
    let runtime = runtime();
    runtime.handle().block_on(async {
        let nested = || runtime.handle().block_on(async {});
        assert!(catch_unwind(AssertUnwindSafe(nested)).is_err());
        block_in_place(|| {
            assert_eq!(budget(), None);
            nested();
        });
    });
}

/// `task/coop/unconstrained.rs`
#[test]
fn unconstrained_puts_the_budget_back_after_block_in_place() {
    runtime().handle().block_on(async {
        unconstrained(async { block_in_place(|| ()) }).await;
        assert_eq!(budget(), Some(BUDGET));
    });
}

/// `runtime/scheduler/current_thread/mod.rs`
#[cfg(unix)]
#[test]
fn a_turn_delivers_io_to_a_foreign_waker() {
    use std::io::Write;

    let runtime = runtime();
    let (mut writer, reader) = std::os::unix::net::UnixStream::pair().unwrap();
    reader.set_nonblocking(true).unwrap();
    let _context = runtime.enter();
    let reader = real_tokio::net::UnixStream::from_std(reader).unwrap();
    let woken = Arc::new(Flag::default());
    let waker = woken.clone().into();
    let readable = reader.poll_read_ready(&mut Context::from_waker(&waker));
    assert!(readable.is_pending());

    turn(&runtime);
    writer.write_all(b"x").unwrap();
    assert!(!woken.0.load(SeqCst));
    turn(&runtime);
    assert!(woken.0.load(SeqCst));
}

/// `runtime/scheduler/current_thread/mod.rs`
#[test]
fn a_turn_polls_event_interval_tasks() {
    let runtime = Builder::new_current_thread()
        .event_interval(4)
        .build()
        .unwrap();
    let tasks: Vec<_> = (0..10).map(|_| runtime.spawn(async {})).collect();
    for expected in [4, 8, 10] {
        turn(&runtime);
        assert_eq!(tasks.iter().filter(|t| t.is_finished()).count(), expected);
        assert_eq!(runtime.metrics().num_alive_tasks(), 10 - expected);
    }
}

/// `runtime/scheduler/current_thread/mod.rs`
#[test]
fn the_waker_of_one_block_on_ends_a_later_one_on_another_thread() {
    let runtime = runtime();
    let first = runtime.block_on(poll_fn(|cx| Poll::Ready(cx.waker().clone())));
    let (waiting, is_waiting) = mpsc::channel();
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut waiting = Some(waiting);
            runtime.block_on(poll_fn(|_| match waiting.take() {
                Some(waiting) => {
                    waiting.send(()).unwrap();
                    Poll::Pending
                }
                None => Poll::Ready(()),
            }));
        });
        is_waiting.recv().unwrap();
        first.wake();
    });
}

/// `runtime/metrics/batch.rs`
#[test]
fn a_turn_publishes_the_time_of_its_tasks() {
    const WORK: Duration = Duration::from_millis(3);
    let runtime = runtime();
    runtime.spawn(async { thread::sleep(WORK) });
    turn(&runtime);
    assert!(runtime.metrics().worker_total_busy_duration(0) >= WORK);
}

/// `runtime/scheduler/current_thread/mod.rs`
#[test]
fn the_unpark_hook_runs_after_a_wait_and_not_in_a_turn() {
    let calls = Arc::new(AtomicUsize::new(0));
    let counter = calls.clone();
    let runtime = Builder::new_current_thread()
        .enable_all()
        .on_thread_unpark(move || {
            assert!(Handle::try_current().is_ok());
            counter.fetch_add(1, SeqCst);
        })
        .build()
        .unwrap();
    turn(&runtime);
    assert_eq!(calls.load(SeqCst), 0);
    runtime.block_on(async {
        while calls.load(SeqCst) == 0 {
            real_tokio::time::sleep(Duration::from_millis(1)).await;
        }
    });
}

/// `runtime/io/driver.rs`: registrations are edge-triggered.
#[cfg(target_os = "linux")]
#[test]
#[allow(deprecated, reason = "the driver calls `with_interest` too")]
fn a_timer_descriptor_that_is_never_read_reports_each_expiry_once() {
    use real_tokio::io::{Interest, unix::AsyncFd};
    use rustix::time::*;

    let runtime = runtime();
    let _context = runtime.enter();
    let timer = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::NONBLOCK).unwrap();
    let timer = AsyncFd::with_interest(timer, Interest::READABLE).unwrap();
    let soon = Itimerspec {
        it_interval: Timespec::default(),
        it_value: Duration::from_micros(10).try_into().unwrap(),
    };
    for _ in 0..3 {
        timerfd_settime(&timer, TimerfdTimerFlags::empty(), &soon).unwrap();
        runtime.block_on(timer.readable()).unwrap().clear_ready();
        turn(&runtime);
        let again = timer.poll_read_ready(&mut Context::from_waker(Waker::noop()));
        assert!(again.is_pending());
    }
}

/// `runtime/blocking/schedule.rs` and `runtime/time/mod.rs`
#[test]
fn a_paused_clock_waits_for_blocking_work_and_for_nothing_else() {
    const HOUR: Duration = Duration::from_secs(3600);
    let runtime = Builder::new_current_thread()
        .enable_all()
        .start_paused(true)
        .build()
        .unwrap();
    let _context = runtime.enter();
    let start = real_tokio::time::Instant::now();
    let mut sleep = pin!(real_tokio::time::sleep(HOUR));
    let polled = sleep.as_mut().poll(&mut Context::from_waker(Waker::noop()));
    assert!(polled.is_pending());

    turn(&runtime);
    let work = spawn_blocking(|| thread::sleep(Duration::from_millis(5)));
    runtime.block_on(work).unwrap();
    assert_eq!(start.elapsed(), Duration::ZERO);
    runtime.block_on(sleep);
    assert_eq!(start.elapsed(), HOUR);
}

/// `runtime/blocking/shutdown.rs`
#[test]
fn shutdown_without_waiting_drops_tasks_and_is_allowed_in_async_code() {
    let (inner, alive) = (runtime(), Arc::new(()));
    let held = alive.clone();
    inner.spawn(async move {
        let _held = held;
        pending::<()>().await;
    });
    runtime()
        .handle()
        .block_on(async { inner.shutdown_timeout(Duration::ZERO) });
    assert_eq!(Arc::strong_count(&alive), 1);
}

/// `runtime/handle.rs`: so the driver asks `try_current` before it enters.
#[test]
fn try_current_tells_whether_enter_would_panic_in_a_thread_local_destructor() {
    struct Probe(Handle, mpsc::Sender<(bool, bool)>);
    impl Drop for Probe {
        fn drop(&mut self) {
            let gone = Handle::try_current().is_err_and(|e| e.is_thread_local_destroyed());
            let panicked = catch_unwind(|| drop(self.0.enter())).is_err();
            self.1.send((gone, panicked)).unwrap();
        }
    }
    thread_local!(static PROBE: std::cell::Cell<Option<Probe>> = const { std::cell::Cell::new(None) });

    let runtime = runtime();
    let handle = runtime.handle().clone();
    let (sender, result) = mpsc::channel();
    thread::spawn(move || {
        PROBE.set(Some(Probe(handle.clone(), sender)));
        drop(handle.enter());
    });
    let (gone, panicked) = result.recv().unwrap();
    assert_eq!(gone, panicked);
}
