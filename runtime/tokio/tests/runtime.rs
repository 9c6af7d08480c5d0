//! The builder, and how tokio's types meet Flyball's.

mod child;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use flyball::{Group, Periodic};
use flyball_tokio as tokio;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::task::{JoinSet, LocalSet};

#[test]
fn tokio_worker_threads_is_the_default() {
    let variables = [("TOKIO_WORKER_THREADS", "5")];
    child::run("tokio_worker_threads_is_the_default", &variables, || {
        let workers = |builder: &mut Builder| builder.build().unwrap().metrics().num_workers();
        assert_eq!(workers(&mut Builder::new_multi_thread()), 5);
        assert_eq!(workers(Builder::new_multi_thread().worker_threads(3)), 3);
        assert_eq!(workers(&mut Builder::new_current_thread()), 1);
    });
}

#[test]
fn bad_tokio_worker_threads_is_refused() {
    for value in ["0", "-1", "two", "", "70000"] {
        let variables = [("TOKIO_WORKER_THREADS", value)];
        let stderr = child::run("bad_tokio_worker_threads_is_refused", &variables, || {
            eprintln!("{}", Runtime::new().unwrap_err());
            Builder::new_multi_thread()
                .worker_threads(1)
                .build()
                .unwrap();
            Builder::new_current_thread().build().unwrap();
        });
        let Some(stderr) = stderr else { return };
        assert!(stderr.starts_with(&format!("TOKIO_WORKER_THREADS is `{value}`: set it")));
    }
}

#[test]
fn a_malformed_flyball_preempt_is_refused() {
    let variables = [("FLYBALL_PREEMPT", "yes")];
    child::run("a_malformed_flyball_preempt_is_refused", &variables, || {
        let error = Runtime::new().unwrap_err().to_string();
        assert!(error.starts_with("FLYBALL_PREEMPT is \"yes\""), "{error}");
        assert!(error.contains("off, polls or all"), "{error}");
    });
}

#[test]
fn thread_options_reach_the_threads_that_do_file_io() {
    let counts = Arc::new([AtomicUsize::new(0), AtomicUsize::new(0)]);
    let (starts, stops) = (counts.clone(), counts.clone());
    let runtime = Builder::new_current_thread()
        .thread_name("custom")
        .on_thread_start(move || {
            assert_eq!(std::thread::current().name(), Some("custom"));
            starts[0].fetch_add(1, SeqCst);
        })
        .on_thread_stop(move || _ = stops[1].fetch_add(1, SeqCst))
        .build()
        .unwrap();
    runtime.block_on(tokio::fs::metadata(".")).unwrap();
    drop(runtime);
    assert_eq!([counts[0].load(SeqCst), counts[1].load(SeqCst)], [1, 1]);
}

#[test]
fn a_builder_builds_independent_runtimes() {
    let mut builder = Builder::new_current_thread();
    builder.enable_all();
    let (first, second) = (builder.build().unwrap(), builder.build().unwrap());
    assert_ne!(first.handle().id(), second.handle().id());
    drop(first);
    let listener = second.block_on(tokio::net::TcpListener::bind("127.0.0.1:0"));
    assert!(listener.is_ok());
}

#[test]
fn flyballs_options_and_functions_take_tokios_types() {
    const ROUND: Duration = Duration::from_micros(700);
    let runtime = Builder::new_current_thread()
        .flyball(|flyball| flyball.round(ROUND))
        .build()
        .unwrap();
    assert_eq!(runtime.handle().round(), ROUND);

    let mut set = JoinSet::new();
    set.spawn_on(async { 1 }, runtime.handle());
    assert_eq!(LocalSet::new().block_on(&runtime, set.join_all()), [1]);
}

#[tokio::test(start_paused = true)]
async fn groups_and_periodic_tasks_work_under_tokios_attribute() {
    let group = Group::builder("batch").build();
    let child = || tokio::spawn(async { Group::current().name().to_owned() });
    let name = group.spawn(async move { child().await }).await;
    assert_eq!(name.unwrap().unwrap(), "batch");

    let start = tokio::time::Instant::now();
    let periodic = Periodic::new(Duration::from_millis(10)).spawn(|mut ticks| async move {
        for _ in 0..4 {
            ticks.next().await;
        }
    });
    periodic.unwrap().await.unwrap();
    assert_eq!(start.elapsed(), Duration::from_millis(30));
}

#[test]
fn a_runtime_from_flyballs_own_builder_serves_tasks_and_timers() {
    let runtime = flyball::Builder::new_current_thread().build().unwrap();
    runtime.block_on(async {
        let handle = Handle::current();
        let _context = handle.enter();
        tokio::time::pause();
        let sleep = tokio::time::sleep(Duration::from_secs(3600));
        handle.spawn(sleep).await.unwrap();
    });
}

#[test]
fn a_large_future_does_not_overflow_the_stack() {
    let large = || async {
        let ballast = [1u8; 256 * 1024];
        tokio::task::yield_now().await;
        std::hint::black_box(&ballast).len()
    };
    let runtime = Runtime::new().unwrap();
    let task = runtime.spawn(large());
    assert_eq!(runtime.block_on(task).unwrap(), 256 * 1024);
    assert_eq!(runtime.block_on(large()), 256 * 1024);
}

#[cfg(target_os = "linux")]
#[test]
fn runtimes_leave_no_descriptor_behind() {
    child::run("runtimes_leave_no_descriptor_behind", &[], || {
        let open = || std::fs::read_dir("/proc/self/fd").unwrap().count();
        let use_one = || {
            Runtime::new().unwrap().block_on(async {
                tokio::fs::metadata(".").await.unwrap();
                tokio::time::sleep(Duration::from_micros(100)).await;
            });
        };
        // Tokio opens its signal pipe once for the process.
        use_one();
        let before = open();
        (0..20).for_each(|_| use_one());
        assert_eq!(open(), before);
    });
}

/// The limit leaves room for tokio's own descriptors, and none for a timer.
#[cfg(target_os = "linux")]
#[test]
fn a_runtime_that_is_refused_a_timer_descriptor_still_sleeps() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

    let test = "a_runtime_that_is_refused_a_timer_descriptor_still_sleeps";
    child::run(test, &[], || {
        let tokios = || {
            real_tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
        };
        // The first one also makes the descriptors that a process keeps for its signals.
        drop(tokios());
        let usual = getrlimit(Resource::Nofile);
        let fits = (0..100).find(|&limit| {
            let current = Some(limit);
            setrlimit(Resource::Nofile, Rlimit { current, ..usual }).unwrap();
            tokios().is_ok()
        });
        assert!(fits.is_some());
        let runtime = Builder::new_current_thread().enable_all().build().unwrap();
        setrlimit(Resource::Nofile, usual).unwrap();

        let descriptors = std::fs::read_dir("/proc/self/fd").unwrap();
        let mut kinds = descriptors.flat_map(|entry| entry.unwrap().path().read_link());
        assert!(!kinds.any(|kind| kind.to_string_lossy().contains("timerfd")));
        let (start, nap) = (std::time::Instant::now(), Duration::from_micros(300));
        runtime.block_on(async { tokio::time::sleep(nap).await });
        assert!(start.elapsed() >= nap);
    });
}

#[test]
fn the_error_of_a_runtime_that_has_shut_down_is_known() {
    let first = Builder::new_current_thread().enable_all().build().unwrap();
    let listener = first.block_on(tokio::net::TcpListener::bind("127.0.0.1:0"));
    let listener = listener.unwrap();
    drop(first);
    let error = Runtime::new().unwrap().block_on(listener.accept());
    assert!(tokio::runtime::is_rt_shutdown_err(&error.unwrap_err()));
    let other = std::io::Error::other("the runtime is fine");
    assert!(!tokio::runtime::is_rt_shutdown_err(&other));
}
