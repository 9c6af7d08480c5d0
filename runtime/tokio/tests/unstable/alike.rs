use std::future::pending;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use tokio::runtime::{
    Builder, HistogramConfiguration, LogHistogram, RngSeed, Runtime, TaskMeta, UnhandledPanic,
};
use tokio::task::{self, JoinSet, LocalSet, yield_now};

type Log = Arc<Mutex<Vec<(&'static str, task::Id)>>>;

fn current_thread() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

fn with_hooks() -> (Runtime, Log) {
    let log = Log::default();
    let hook = |event| {
        let log = log.clone();
        move |task: &TaskMeta<'_>| {
            assert_eq!(task.spawned_at().file(), file!());
            log.lock().unwrap().push((event, task.id()));
        }
    };
    let mut builder = Builder::new_current_thread();
    builder.on_task_spawn(hook("spawn"));
    builder.on_before_task_poll(hook("before"));
    builder.on_after_task_poll(hook("after"));
    builder.on_task_terminate(hook("end"));
    (builder.build().unwrap(), log)
}

fn events(log: &Log, task: task::Id) -> String {
    let log = log.lock().unwrap();
    let events = log.iter().filter(|(_, id)| *id == task);
    Vec::from_iter(events.map(|(event, _)| *event)).join(" ")
}

fn panic_message<R>(body: impl FnOnce() -> R) -> String {
    let panic = catch_unwind(AssertUnwindSafe(body)).err().unwrap();
    let literal = panic.downcast_ref::<&str>().map(|text| text.to_string());
    literal.unwrap_or_else(|| *panic.downcast().unwrap())
}

#[test]
fn hooks_follow_a_task_however_it_ends() {
    let (runtime, log) = with_hooks();
    let tasks = [
        runtime.spawn(yield_now()),
        runtime.spawn(async { panic!("on purpose") }),
        runtime.spawn(pending()),
        runtime.spawn(pending()),
    ];
    let ids = tasks.each_ref().map(|task| task.id());
    let [yields, panics, aborted, _left] = tasks;
    runtime.block_on(async {
        yields.await.unwrap();
        panics.await.unwrap_err();
        aborted.abort();
        aborted.await.unwrap_err();
    });
    drop(runtime);
    let expected = [
        "spawn before after before end after",
        "spawn before end after",
        "spawn before after before end after",
        "spawn before after end",
    ];
    assert_eq!(ids.map(|id| events(&log, id)), expected);
}

#[test]
fn hooks_hear_only_of_a_blocking_jobs_end_and_nothing_of_a_local_set() {
    let (runtime, log) = with_hooks();
    let (job, set) = (runtime.spawn_blocking(|| ()), LocalSet::new());
    let id = job.id();
    set.block_on(&runtime, set.spawn_local(job))
        .unwrap()
        .unwrap();
    drop(runtime);
    assert_eq!(*log.lock().unwrap(), [("end", id)]);
}

#[test]
fn builders_spawn_in_every_way() {
    let (runtime, local) = (current_thread(), LocalSet::new());
    let (handle, named) = (runtime.handle(), || task::Builder::new().name("one"));
    local.block_on(&runtime, async {
        let tasks = [
            named().spawn(async { 0 }),
            named().spawn_on(async { 1 }, handle),
            named().spawn_local(async { 2 }),
            named().spawn_local_on(async { 3 }, &local),
            named().spawn_blocking(|| 4),
            named().spawn_blocking_on(|| 5, handle),
        ];
        for (index, task) in tasks.into_iter().enumerate() {
            assert_eq!(task.unwrap().await.unwrap(), index);
        }
        let mut set = JoinSet::new();
        set.build_task().name("a").spawn(async { 1 }).unwrap();
        set.build_task().spawn_on(async { 2 }, handle).unwrap();
        set.build_task().spawn_local(async { 4 }).unwrap();
        set.build_task()
            .spawn_local_on(async { 8 }, &local)
            .unwrap();
        set.build_task().spawn_blocking(|| 16).unwrap();
        set.build_task().spawn_blocking_on(|| 32, handle).unwrap();
        assert_eq!(set.join_all().await.iter().sum::<u32>(), 63);
    });
}

#[test]
fn a_builder_refuses_a_blocking_job_after_shutdown() {
    let handle = current_thread().handle().clone();
    let refused = task::Builder::new().spawn_blocking_on(|| (), &handle);
    assert!(refused.unwrap_err().to_string().contains("shutting down"));
}

#[test]
fn an_unhandled_panic_ends_the_runtime() {
    let mut builder = Builder::new_current_thread();
    builder.unhandled_panic(UnhandledPanic::ShutdownRuntime);
    let runtime = builder.build().unwrap();
    let bystander = runtime.spawn(pending::<()>());
    let culprit = runtime.spawn(async { panic!("on purpose") });
    let message = panic_message(|| runtime.block_on(culprit));
    assert!(message.contains("runtime is configured to shut down"));
    assert!(bystander.is_finished());
    assert!(runtime.spawn(pending::<()>()).is_finished());
    assert_eq!(runtime.block_on(async { 7 }), 7);
    assert_eq!(panic_message(|| runtime.block_on(pending::<()>())), message);
}

#[test]
fn a_multi_thread_runtime_refuses_to_end_on_a_panic() {
    let mut builder = Builder::new_multi_thread();
    builder.unhandled_panic(UnhandledPanic::Ignore);
    let message = panic_message(|| _ = builder.unhandled_panic(UnhandledPanic::ShutdownRuntime));
    assert!(message.contains("only supported in current thread"));
}

#[test]
fn an_unhandled_panic_ends_a_local_set() {
    let (runtime, mut set) = (current_thread(), LocalSet::new());
    set.unhandled_panic(UnhandledPanic::ShutdownRuntime);
    let bystander = set.spawn_local(pending::<()>());
    set.spawn_local(async { panic!("on purpose") });
    let message = panic_message(|| set.block_on(&runtime, pending::<()>()));
    assert!(message.contains("LocalSet is configured to shutdown"));
    assert!(bystander.is_finished());
    assert_eq!(runtime.block_on(runtime.spawn(async { 7 })).unwrap(), 7);
}

/// The branches that `select!` takes over several calls of `block_on`, each with `turns` yields.
pub fn choices(seed: &[u8], turns: usize) -> Vec<bool> {
    let mut builder = Builder::new_current_thread();
    let runtime = builder.rng_seed(RngSeed::from_bytes(seed)).build().unwrap();
    let choose = || async {
        for _ in 0..turns {
            yield_now().await;
        }
        tokio::select! { () = async {} => true, () = async {} => false }
    };
    (0..64).map(|_| runtime.block_on(choose())).collect()
}

#[test]
fn the_seed_alone_decides_what_select_takes() {
    assert_eq!(choices(b"one", 0), choices(b"one", 3));
    assert_ne!(choices(b"one", 0), choices(b"two", 0));
    assert_eq!(choices(b"one", 0), crate::on_tokio::choices(b"one", 0));
}

#[test]
fn spawns_wakes_and_polls_are_counted() {
    let runtime = current_thread();
    let metrics = runtime.metrics();
    let (sender, receiver) = tokio::sync::oneshot::channel();
    let from_outside = runtime.spawn(receiver);
    runtime.block_on(async {
        let inside = [task::spawn(yield_now()), task::spawn(yield_now())];
        assert!(metrics.worker_local_queue_depth(0) >= 2);
        for task in inside {
            task.await.unwrap();
        }
        sender.send(()).unwrap();
        from_outside.await.unwrap().unwrap();
        assert_eq!(metrics.worker_local_queue_depth(0), 0);
    });
    drop(runtime);
    assert_eq!(metrics.spawned_tasks_count(), 3);
    assert_eq!(metrics.remote_schedule_count(), 1);
    assert_eq!(metrics.worker_local_schedule_count(0), 5);
    assert_eq!(metrics.worker_poll_count(0), 6);
    let this_thread = std::thread::current().id();
    assert_eq!(metrics.worker_thread_id(0), Some(this_thread));
}

#[test]
fn a_stolen_task_is_counted() {
    let mut builder = Builder::new_multi_thread();
    let runtime = builder
        .worker_threads(2)
        .disable_lifo_slot()
        .build()
        .unwrap();
    let metrics = runtime.metrics();
    let stolen = || metrics.worker_steal_count(0) + metrics.worker_steal_count(1);
    // Tokio publishes its counts late, and on Flyball a spare thread may come before the thief.
    while stolen() == 0 {
        let parent = runtime.spawn(async {
            let (sender, receiver) = mpsc::channel();
            task::spawn(async {});
            task::spawn(async move { sender.send(()) });
            receiver.recv()
        });
        runtime.block_on(parent).unwrap().unwrap();
    }
    drop(runtime);
    let thefts = metrics.worker_steal_operations(0) + metrics.worker_steal_operations(1);
    assert!((1..=stolen()).contains(&thefts));
}

#[test]
fn the_blocking_pool_is_counted() {
    let mut builder = Builder::new_current_thread();
    let runtime = builder.max_blocking_threads(1).build().unwrap();
    let metrics = runtime.metrics();
    let counts = || {
        let idle = metrics.num_idle_blocking_threads();
        (
            metrics.num_blocking_threads(),
            idle,
            metrics.blocking_queue_depth(),
        )
    };
    assert_eq!(counts(), (0, 0, 0));
    let ((started, start), (release, released)) = (mpsc::channel(), mpsc::channel::<()>());
    runtime.spawn_blocking(move || (started.send(()), released.recv()));
    start.recv().unwrap();
    let queued = runtime.spawn_blocking(|| ());
    assert_eq!(counts(), (1, 0, 1));
    drop(release);
    runtime.block_on(queued).unwrap();
    while counts() != (1, 1, 0) {
        std::thread::yield_now();
    }
}

#[test]
fn sockets_and_spent_budgets_are_counted() {
    let runtime = current_thread();
    let metrics = runtime.metrics();
    let descriptors = || {
        let gone = metrics.io_driver_fd_deregistered_count();
        (metrics.io_driver_fd_registered_count(), gone)
    };
    assert_eq!(descriptors(), (0, 0));
    runtime.block_on(async {
        let socket = tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
        socket.writable().await.unwrap();
        assert_eq!(descriptors(), (1, 0));
        for _ in 0..300 {
            task::coop::consume_budget().await;
        }
    });
    assert_eq!(descriptors(), (1, 1));
    assert_eq!(metrics.io_driver_ready_count(), 1);
    assert_eq!(metrics.budget_forced_yield_count(), 2);
}

#[test]
fn a_histogram_has_the_buckets_that_were_asked_for() {
    let mut builder = Builder::new_current_thread();
    let log = HistogramConfiguration::log(LogHistogram::default());
    builder.metrics_poll_time_histogram_configuration(log);
    let metrics = builder.build().unwrap().metrics();
    assert!(!metrics.poll_time_histogram_enabled());
    assert_eq!(metrics.poll_time_histogram_bucket_count(0, 5), 0);

    builder.enable_metrics_poll_time_histogram();
    let metrics = builder.build().unwrap().metrics();
    let range = |bucket| metrics.poll_time_histogram_bucket_range(bucket);
    assert_eq!(metrics.poll_time_histogram_num_buckets(), 119);
    assert_eq!(range(0), Duration::ZERO..Duration::from_nanos(96));
    assert_eq!(range(1).end, Duration::from_nanos(112));
    assert_eq!(range(118).end, Duration::from_nanos(u64::MAX));
}
