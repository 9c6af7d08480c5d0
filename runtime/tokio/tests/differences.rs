//! The differences from tokio that `docs/migration.md` admits to, where no other test has them.

mod child;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::mpsc;
use std::time::Duration;

use flyball_tokio as tokio;
use tokio::runtime::Builder;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};

const SHORT: Duration = Duration::from_micros(100);

fn panics<R>(body: impl FnOnce() -> R) -> bool {
    catch_unwind(AssertUnwindSafe(body)).is_err()
}

#[test]
fn sockets_panic_on_a_runtime_from_flyballs_own_builder() {
    let runtime = flyball::Builder::new_current_thread().build().unwrap();
    let bind = tokio::net::TcpListener::bind("127.0.0.1:0");
    assert!(panics(|| runtime.block_on(bind)));
}

/// How often a task with short polls yields before a task that it has woken runs.
async fn yields_before_a_task_that_has_used(time: Duration) -> u32 {
    let (sender, receiver) = tokio::sync::oneshot::channel();
    let woken = tokio::spawn(async move {
        flyball::time::consume(time);
        receiver.await
    });
    let waker = tokio::spawn(async move {
        sender.send(()).unwrap();
        let mut yields = 0;
        while !woken.is_finished() {
            flyball::time::consume(SHORT);
            tokio::task::yield_now().await;
            yields += 1;
        }
        yields
    });
    waker.await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_yield_goes_behind_a_woken_task_unless_that_has_had_more_than_its_share() {
    assert_eq!(yields_before_a_task_that_has_used(SHORT).await, 1);
    let yields = yields_before_a_task_that_has_used(200 * SHORT).await;
    assert!((100..=200).contains(&yields), "{yields}");
}

#[tokio::test(start_paused = true)]
async fn a_sleep_is_elapsed_from_its_deadline_on() {
    let mut timer = pin!(sleep(SHORT));
    timer.as_mut().reset(Instant::now() + SHORT);
    flyball::time::consume(SHORT - Duration::from_nanos(1));
    assert!(!timer.is_elapsed());
    flyball::time::consume(Duration::from_nanos(1));
    assert!(timer.is_elapsed());
}

#[tokio::test(start_paused = true)]
async fn send_timeout_keeps_tokios_rounding() {
    let (sender, _receiver) = tokio::sync::mpsc::channel(1);
    sender.send(()).await.unwrap();
    let start = Instant::now();
    sender.send_timeout((), SHORT).await.unwrap_err();
    assert_eq!(start.elapsed(), Duration::from_millis(1));
}

#[test]
fn options_out_of_range_panic() {
    assert!(panics(|| _ = Builder::new_multi_thread().event_interval(0)));
    assert!(panics(
        || _ = Builder::new_multi_thread().global_queue_interval(0)
    ));
    assert!(panics(
        || _ = Builder::new_multi_thread().worker_threads(65_536)
    ));
    Builder::new_multi_thread().worker_threads(65_535);
}

#[test]
fn file_io_does_not_wait_for_the_pool_of_spawn_blocking() {
    let runtime = Builder::new_current_thread()
        .max_blocking_threads(1)
        .build();
    runtime.unwrap().block_on(async {
        let (release, released) = mpsc::channel();
        let first = spawn_blocking(move || released.recv());
        let second = spawn_blocking(|| ());
        tokio::fs::metadata(".").await.unwrap();
        assert!(!second.is_finished());
        release.send(()).unwrap();
        first.await.unwrap().unwrap();
    });
}

#[test]
fn metrics_count_poll_times_and_tasks_not_yet_taken_in() {
    let runtime = Builder::new_current_thread().start_paused(true).build();
    let runtime = runtime.unwrap();
    let tasks = [(); 3].map(|()| runtime.spawn(async { flyball::time::consume(SHORT) }));
    assert_eq!(runtime.metrics().global_queue_depth(), 3);
    for task in tasks {
        runtime.block_on(task).unwrap();
    }
    assert_eq!(runtime.metrics().global_queue_depth(), 0);
    assert_eq!(runtime.metrics().worker_total_busy_duration(0), 3 * SHORT);
}

#[test]
fn the_context_outlives_other_thread_locals() {
    struct Probe(mpsc::Sender<bool>);

    impl Drop for Probe {
        fn drop(&mut self) {
            let error = tokio::runtime::Handle::try_current().unwrap_err();
            self.0.send(error.is_thread_local_destroyed()).unwrap();
        }
    }

    thread_local!(static PROBE: std::cell::Cell<Option<Probe>> = const { std::cell::Cell::new(None) });

    let (sender, is_destroyed) = mpsc::channel();
    std::thread::spawn(|| {
        PROBE.set(Some(Probe(sender)));
        Builder::new_current_thread()
            .build()
            .unwrap()
            .block_on(async {});
    });
    assert_eq!(is_destroyed.recv(), Ok(false));
}

#[cfg(target_os = "linux")]
#[test]
fn a_runtime_has_descriptors_for_its_timer_its_watchdog_and_attaching() {
    child::run(
        "a_runtime_has_descriptors_for_its_timer_its_watchdog_and_attaching",
        &[],
        || {
            let open = || std::fs::read_dir("/proc/self/fd").unwrap().count();
            // Tokio opens its signal pipe once for the process.
            drop(real_tokio::runtime::Runtime::new());
            let before = open();
            let _tokios = real_tokio::runtime::Runtime::new().unwrap();
            let tokios = open() - before;
            let _ours = tokio::runtime::Runtime::new().unwrap();
            assert_eq!(open() - before - tokios, tokios + 3);
        },
    );
}
