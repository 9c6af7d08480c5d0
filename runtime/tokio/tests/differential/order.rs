//! The parts of a current-thread runtime's order that tests count on. Each runs on both runtimes.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::tokio;
use tokio::runtime::Builder;
use tokio::spawn;
use tokio::sync::{Notify, mpsc};
use tokio::task::{LocalSet, spawn_local, yield_now};
use tokio::time::{advance, sleep};

const SECOND: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u32>>>);

impl Log {
    fn note(&self, event: u32) {
        self.0.lock().push(event);
    }

    fn take(&self) -> Vec<u32> {
        std::mem::take(&mut self.0.lock())
    }

    fn spawn_after(&self, event: u32, wait: impl Future<Output = ()> + Send + 'static) {
        let log = self.clone();
        spawn(async move {
            wait.await;
            log.note(event);
        });
    }
}

fn run(is_paused: bool, main: impl AsyncFn(Log)) {
    let mut builder = Builder::new_current_thread();
    let runtime = builder.enable_all().start_paused(is_paused).build();
    runtime.unwrap().block_on(main(Log::default()));
}

fn compute_for_long() {
    let start = std::time::Instant::now();
    while start.elapsed() < Duration::from_millis(10) {}
}

fn on_both_clocks(main: impl AsyncFn(Log)) {
    run(true, &main);
    run(false, &main);
}

#[test]
fn tasks_start_in_the_order_of_their_spawns() {
    run(true, async |log| {
        (0..50).for_each(|event| log.spawn_after(event, async {}));
        yield_now().await;
        assert_eq!(log.take(), Vec::from_iter(0..50));
    });
}

#[test]
fn tasks_run_in_the_order_of_their_wakes() {
    run(true, async |log| {
        let bells = [(); 5].map(|()| Arc::new(Notify::new()));
        for (event, bell) in (0..).zip(bells.clone()) {
            log.spawn_after(event, async move { bell.notified().await });
        }
        yield_now().await;
        let order = [3, 1, 4, 0, 2];
        for event in order {
            bells[event as usize].notify_one();
        }
        yield_now().await;
        assert_eq!(log.take(), order);
    });
}

#[test]
fn timers_of_one_deadline_fire_in_the_order_of_their_first_polls() {
    run(true, async |log| {
        log.spawn_after(9, sleep(2 * SECOND));
        (0..5).for_each(|event| log.spawn_after(event, sleep(SECOND)));
        sleep(3 * SECOND).await;
        assert_eq!(log.take(), [0, 1, 2, 3, 4, 9]);
    });
}

#[test]
fn each_yield_of_main_gives_a_yielding_task_one_poll() {
    // On the real clock a task can be held up, and then several would not get equal polls.
    for (is_paused, tasks) in [(true, 3), (false, 1)] {
        run(is_paused, async |log| {
            for event in 0..tasks {
                let log = log.clone();
                spawn(async move {
                    loop {
                        log.note(event);
                        yield_now().await;
                    }
                });
            }
            for round in 0..20 {
                if round == 10 {
                    compute_for_long();
                }
                yield_now().await;
                let mut polled = log.take();
                polled.sort();
                assert_eq!(polled, Vec::from_iter(0..tasks), "round {round}");
            }
        });
    }
}

#[test]
fn one_yield_of_main_lets_a_chain_of_wakes_and_spawns_run() {
    run(true, async |log| {
        spawn(async {
            loop {
                yield_now().await;
            }
        });
        let (first, mut last) = mpsc::unbounded_channel();
        for _ in 0..10 {
            let (sender, receiver) = mpsc::unbounded_channel();
            let mut before = std::mem::replace(&mut last, receiver);
            spawn(async move { sender.send(before.recv().await.unwrap()) });
        }
        let its_log = log.clone();
        spawn(async move { its_log.spawn_after(last.recv().await.unwrap(), async {}) });
        yield_now().await;
        first.send(7).unwrap();
        yield_now().await;
        assert_eq!(log.take(), [7]);
    });
}

#[test]
fn advance_returns_before_the_tasks_that_it_wakes_have_run() {
    run(true, async |log| {
        log.spawn_after(1, sleep(SECOND));
        yield_now().await;
        log.spawn_after(0, async {});
        advance(SECOND).await;
        assert_eq!(log.take(), [0]);
        yield_now().await;
        assert_eq!(log.take(), [1]);
    });
}

#[test]
fn a_task_that_advances_resumes_after_those_that_it_wakes() {
    run(true, async |log| {
        log.spawn_after(0, sleep(SECOND));
        log.spawn_after(1, advance(SECOND));
        sleep(2 * SECOND).await;
        assert_eq!(log.take(), [0, 1]);

        let (set, first, second) = (LocalSet::new(), log.clone(), log.clone());
        set.spawn_local(async move {
            sleep(SECOND).await;
            first.note(0);
        });
        set.spawn_local(async move {
            advance(SECOND).await;
            second.note(1);
        });
        set.await;
        assert_eq!(log.take(), [0, 1]);
    });
}

#[test]
fn a_yield_in_a_local_set_lets_tasks_of_both_kinds_run() {
    on_both_clocks(async |log| {
        let main = async {
            for event in 0..20 {
                let log = log.clone();
                spawn_local(async move {
                    log.note(event);
                    log.spawn_after(20 + event, async {});
                });
            }
            yield_now().await;
            let mut events = log.take();
            events.sort();
            assert_eq!(events, Vec::from_iter(0..40));
        };
        LocalSet::new().run_until(main).await;
    });
}
