//! Blocking calls nest as they do in tokio, and a misuse panics instead of hanging.

use std::sync::{Arc, Barrier, RwLock, mpsc};
use std::thread;
use std::time::Duration;

use flyball::task::{LocalSet, block_in_place, spawn_blocking, spawn_local};
use flyball::time::sleep;
use flyball::{Handle, JoinSet, spawn, yield_now};
use flyball_tests::{
    Counter, Flavor, assert_mentions, in_each_flavor, on_each_flavor, panic_of, wait_until,
    without_hanging,
};

/// Needs a worker and the timers.
async fn answer() -> u32 {
    spawn(sleep(Duration::from_micros(100))).await.unwrap();
    42
}

/// Runs `test` as a task on one worker and on two, with the stall threshold at `threshold`.
fn on_workers<F>(threshold: Duration, test: fn() -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    for workers in [1, 2] {
        without_hanging(move || {
            let mut builder = Flavor::Workers(workers).builder();
            let runtime = builder.stall_threshold(threshold).build().unwrap();
            runtime.block_on(runtime.spawn(test())).unwrap();
        });
    }
}

/// So long that only `block_in_place` itself can hand a worker over.
const NEVER: Duration = Duration::from_secs(3600);
const SOON: Duration = Duration::from_millis(1);

#[test]
fn block_in_place_hands_the_worker_over() {
    on_workers(NEVER, || async {
        for _ in 0..10 {
            let (sender, receiver) = mpsc::channel();
            spawn(async move { sender.send(answer().await) });
            assert_eq!(block_in_place(|| receiver.recv()), Ok(42));
        }
    });
}

#[test]
fn more_tasks_than_workers_can_block_in_place_at_once() {
    on_workers(NEVER, || async {
        let all = Arc::new(Barrier::new(16));
        let meet = |all: Arc<Barrier>| async move { block_in_place(|| all.wait().is_leader()) };
        let tasks: JoinSet<_> = vec![all; 16].into_iter().map(meet).collect();
        let leaders = tasks.join_all().await.into_iter().filter(|&leader| leader);
        assert_eq!(leaders.count(), 1);
    });
}

#[test]
fn block_in_place_nests_with_itself_and_block_on() {
    on_workers(NEVER, || async {
        let handle = Handle::current();
        assert_eq!(block_in_place(|| block_in_place(|| 1)), 1);
        assert_eq!(block_in_place(|| handle.block_on(answer())), 42);
        let deep = async { block_in_place(|| handle.block_on(answer())) };
        assert_eq!(block_in_place(|| handle.block_on(deep)), 42);
        for flavor in [Flavor::CurrentThread, Flavor::Workers(1)] {
            assert_eq!(block_in_place(|| flavor.runtime().block_on(answer())), 42);
        }
        assert_eq!(answer().await, 42);
    });
}

#[test]
fn block_in_place_works_in_a_multi_thread_block_on_and_outside_any_runtime() {
    without_hanging(|| {
        assert_eq!(block_in_place(|| 1), 1);
        let nested = async { block_in_place(|| Handle::current().block_on(answer())) };
        assert_eq!(Flavor::Workers(1).runtime().block_on(nested), 42);
    });
}

#[test]
fn a_blocked_poll_does_not_stop_its_worker() {
    on_workers(SOON, || async {
        for _ in 0..10 {
            let (sender, receiver) = mpsc::channel();
            spawn(async move { sender.send(answer().await) });
            assert_eq!(receiver.recv(), Ok(42));
            yield_now().await;
        }
    });
}

#[test]
fn a_poll_that_lost_its_worker_can_still_spawn_and_block() {
    on_workers(SOON, || async {
        let (sender, receiver) = mpsc::channel();
        for _ in 0..3 {
            let sender = sender.clone();
            spawn(async move { sender.send(answer().await) });
            assert_eq!(receiver.recv(), Ok(42));
        }
        assert_eq!(block_in_place(|| Handle::current().block_on(answer())), 42);
    });
}

#[test]
fn spare_threads_are_bounded_and_all_but_one_end() {
    without_hanging(|| {
        let (starts, stops, blocked) = (Counter::default(), Counter::default(), Counter::default());
        let (starting, stopping) = (starts.clone(), stops.clone());
        let runtime = Flavor::Workers(1)
            .builder()
            .stall_threshold(SOON)
            .max_spare_threads(2)
            .thread_keep_alive(SOON)
            .on_thread_start(move || starting.bump())
            .on_thread_stop(move || stopping.bump())
            .build()
            .unwrap();
        let (gate, mut tasks) = (Arc::new(RwLock::new(())), JoinSet::new());
        let shut = gate.write().unwrap();
        for (gate, blocked) in vec![(Arc::clone(&gate), blocked.clone()); 10] {
            let wait_at_gate = async move {
                blocked.bump();
                drop(gate.read());
            };
            tasks.spawn_on(wait_at_gate, runtime.handle());
        }
        assert!(wait_until(|| blocked.get() >= 3));
        thread::sleep(50 * SOON);
        assert_eq!(blocked.get(), 3, "the worker's thread and two spares");
        drop(shut);
        runtime.block_on(tasks.join_all());
        assert!(wait_until(|| starts.get() - stops.get() == 2));
        assert_eq!(runtime.block_on(answer()), 42);
        assert!((3..=4).contains(&starts.get()), "{}", starts.get());
        drop(runtime);
        assert_eq!(starts.get(), stops.get());
    });
}

#[test]
fn current_thread_and_local_tasks_never_move() {
    in_each_flavor(async |flavor| {
        async fn stall() -> thread::ThreadId {
            // Three times the default threshold.
            thread::sleep(Duration::from_millis(30));
            yield_now().await;
            thread::current().id()
        }
        let (mut tasks, local) = (JoinSet::new(), LocalSet::new());
        for _ in 0..2 {
            tasks.spawn_local_on(stall(), &local);
            if flavor == Flavor::CurrentThread {
                tasks.spawn(stall());
            }
        }
        let threads = local.run_until(tasks.join_all()).await;
        assert!(threads.iter().all(|&id| id == thread::current().id()));
    });
}

#[test]
fn a_blocking_job_can_use_the_runtime_in_every_way() {
    in_each_flavor(async |_| {
        let job = spawn_blocking(|| {
            let handle = Handle::current();
            let nested = spawn_blocking(|| block_in_place(|| 42));
            [
                handle.block_on(answer()),
                handle.block_on(nested).unwrap(),
                block_in_place(|| handle.block_on(answer())),
                Flavor::CurrentThread.runtime().block_on(answer()),
                handle.block_on(
                    LocalSet::new().run_until(async { spawn_local(answer()).await.unwrap() }),
                ),
            ]
        });
        assert_eq!(job.await.unwrap(), [42; 5]);
    });
}

#[test]
fn several_threads_can_block_on_one_runtime() {
    on_each_flavor(|flavor| {
        let (runtime, arrived) = (flavor.runtime(), Counter::default());
        thread::scope(|scope| {
            for stay in 1..=4 {
                let (runtime, arrived) = (&runtime, &arrived);
                scope.spawn(move || {
                    runtime.block_on(async {
                        arrived.bump();
                        arrived.reaches(4).await;
                        for _ in 0..5 * stay {
                            assert_eq!(answer().await, 42);
                        }
                    });
                });
            }
        });
    });
}

#[test]
fn block_on_in_async_code_panics_and_names_the_fix() {
    in_each_flavor(async |flavor| {
        let misuse = async move {
            let other = flavor.runtime();
            let messages = [
                panic_of(|| Handle::current().block_on(async {})),
                panic_of(|| other.block_on(async {})),
            ];
            other.shutdown_background();
            for message in messages {
                assert_mentions(&message, &["within a runtime", "await"]);
            }
        };
        spawn(misuse).await.unwrap();
        let message = panic_of(|| Handle::current().block_on(async {}));
        assert_mentions(&message, &["within a runtime", "await"]);
        assert_eq!(answer().await, 42);
    });
}

#[test]
fn block_in_place_where_nothing_can_move_panics_and_names_the_fix() {
    in_each_flavor(async |flavor| {
        let misuse = || async { panic_of(|| block_in_place(|| ())) };
        let local = LocalSet::new();
        let mut messages = vec![
            local.run_until(misuse()).await,
            local.run_until(local.spawn_local(misuse())).await.unwrap(),
        ];
        if flavor == Flavor::CurrentThread {
            messages.extend([misuse().await, spawn(misuse()).await.unwrap()]);
        }
        for message in messages {
            assert_mentions(&message, &["multi-thread", "spawn_blocking"]);
        }
        assert_eq!(answer().await, 42);
    });
}
