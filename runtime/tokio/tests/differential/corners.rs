//! Corners of tokio's behaviour that programs count on, too narrow for a random program to meet.
//! Each test runs on both runtimes.

use std::cell::Cell;
use std::future::pending;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use super::tokio;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::oneshot;
use tokio::task::LocalSet;
use tokio::time::{self, Instant, MissedTickBehavior, interval, sleep, timeout};

const YEAR: Duration = Duration::from_secs(365 * 24 * 60 * 60);

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

fn paused() -> Runtime {
    let mut builder = Builder::new_current_thread();
    builder.enable_all().start_paused(true).build().unwrap()
}

#[test]
fn a_deadline_of_now_lets_other_tasks_run_first() {
    runtime().block_on(async {
        for _ in 0..100 {
            let task = tokio::spawn(async {});
            sleep(Duration::ZERO).await;
            assert!(task.is_finished());

            let task = tokio::spawn(async {});
            interval(YEAR).tick().await;
            assert!(task.is_finished());

            let task = timeout(Duration::ZERO, tokio::spawn(async {}));
            task.await.unwrap().unwrap();
        }
    });
}

#[test]
fn a_short_interval_misses_no_tick_within_five_milliseconds() {
    const PERIOD: Duration = Duration::from_micros(100);
    paused().block_on(async {
        let mut ticks = interval(PERIOD);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let start = ticks.tick().await;
        time::advance(50 * PERIOD).await;
        for count in 1..=50 {
            assert_eq!(ticks.tick().await, start + PERIOD * count);
        }
    });
}

#[test]
fn the_longest_sleep_is_thirty_years() {
    paused().block_on(async {
        assert_eq!(sleep(Duration::MAX).deadline(), Instant::now() + 30 * YEAR);
        assert_eq!(interval(Duration::MAX).period(), 30 * YEAR);
    });
}

#[test]
fn a_local_set_runs_what_a_brief_run_until_spawned_in_it() {
    let set = LocalSet::new();
    let (sender, receiver) = oneshot::channel();
    let brief = async { drop(set.spawn_local(async { sender.send(()) })) };
    paused().block_on(async {
        let start = Instant::now();
        let both = async { tokio::join!(set.run_until(receiver), set.run_until(brief)) };
        timeout(YEAR, both).await.unwrap().0.unwrap();
        assert_eq!(start.elapsed(), Duration::ZERO);
    });
}

#[test]
#[should_panic(expected = "the waker's own")]
fn dropping_a_join_handle_passes_on_the_panic_of_its_waker() {
    struct Brittle;

    impl Wake for Brittle {
        fn wake(self: Arc<Self>) {}
    }

    impl Drop for Brittle {
        fn drop(&mut self) {
            panic!("the waker's own");
        }
    }

    let runtime = runtime();
    let task = runtime.spawn(pending::<()>());
    let waker = Waker::from(Arc::new(Brittle));
    let mut task = Box::pin(task);
    let _ = task.as_mut().poll(&mut Context::from_waker(&waker));
    drop(waker);
    drop(task);
}

#[test]
fn a_thread_locals_destructor_can_block_on_timers_tasks_and_io() {
    struct Client(Runtime, std::sync::mpsc::Sender<bool>);

    impl Drop for Client {
        fn drop(&mut self) {
            let is_bound = self.0.block_on(async {
                tokio::spawn(sleep(Duration::from_millis(1))).await.unwrap();
                tokio::net::TcpListener::bind("127.0.0.1:0").await.is_ok()
            });
            self.1.send(is_bound).unwrap();
        }
    }

    thread_local!(static CLIENT: Cell<Option<Client>> = const { Cell::new(None) });

    let earlier_uses: [fn(&Runtime); 3] = [
        |_| (),
        |runtime| runtime.block_on(async {}),
        // This gives the thread a parker, which ends before the client does.
        |_| drop(tokio::sync::Mutex::new(()).blocking_lock()),
    ];
    for earlier_use in earlier_uses {
        let (sender, receiver) = std::sync::mpsc::channel();
        std::thread::spawn(move || {
            drop(tokio::runtime::Handle::try_current());
            CLIENT.set(None);
            let client = Client(runtime(), sender);
            earlier_use(&client.0);
            CLIENT.set(Some(client));
        });
        assert_eq!(receiver.recv(), Ok(true));
    }
}

#[test]
fn a_thread_local_that_starts_with_a_local_set_can_use_it_when_it_ends() {
    struct Client(LocalSet, Runtime, Cell<Option<std::sync::mpsc::Sender<u8>>>);

    impl Drop for Client {
        fn drop(&mut self) {
            let task = async { tokio::task::spawn_local(async { 7 }).await };
            let answer = self.0.block_on(&self.1, task).unwrap();
            self.2.take().unwrap().send(answer).unwrap();
        }
    }

    thread_local!(static CLIENT: Client = {
        let set = LocalSet::new();
        set.spawn_local(async {});
        let runtime = Builder::new_current_thread().build().unwrap();
        Client(set, runtime, Cell::new(None))
    });

    let (sender, answer) = std::sync::mpsc::channel();
    std::thread::spawn(|| {
        CLIENT.with(|client| {
            client.2.set(Some(sender));
            client.0.block_on(&client.1, tokio::task::yield_now());
        });
    });
    assert_eq!(answer.recv(), Ok(7));
}

#[test]
fn with_workers_a_future_may_end_while_a_part_of_it_holds_a_guard() {
    let runtime = Runtime::new().unwrap();
    let holder = async {
        let _guard = runtime.enter();
        pending::<()>().await;
    };
    let _context = runtime.enter();
    let limited = timeout(Duration::from_millis(1), holder);
    runtime.block_on(limited).unwrap_err();
}
