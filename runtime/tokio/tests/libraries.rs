//! The rename route, where libraries spawn on tokio itself. `real_tokio` plays the library.

mod child;

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use flyball_tokio as tokio;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::task::{block_in_place, yield_now};

const MILLISECOND: Duration = Duration::from_millis(1);

fn runtimes() -> [Runtime; 3] {
    [
        Builder::new_current_thread().enable_time().build(),
        Builder::new_current_thread().enable_all().build(),
        Builder::new_multi_thread()
            .worker_threads(2)
            .enable_all()
            .build(),
    ]
    .map(Result::unwrap)
}

/// Holds its thread for a millisecond at a time, which counts as work whatever the machine's load.
async fn hog(polls: Arc<AtomicU32>) {
    loop {
        std::thread::sleep(MILLISECOND);
        polls.fetch_add(1, Relaxed);
        real_tokio::task::yield_now().await;
    }
}

#[test]
fn a_librarys_task_can_call_back_into_the_application() {
    for runtime in runtimes() {
        let answer = runtime.block_on(async {
            let handler = async {
                real_tokio::time::sleep(MILLISECOND).await;
                tokio::time::sleep(MILLISECOND).await;
                yield_now().await;
                tokio::spawn(async { 42 }).await
            };
            real_tokio::spawn(handler).await
        });
        assert_eq!(answer.unwrap().unwrap(), 42);
    }
}

#[test]
fn a_librarys_blocking_job_can_call_back_into_the_application() {
    for runtime in runtimes() {
        let job = || Handle::current().block_on(tokio::spawn(async { 42 }));
        let answer = runtime.block_on(async { real_tokio::task::spawn_blocking(job).await });
        assert_eq!(answer.unwrap().unwrap(), 42);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn block_in_place_in_a_librarys_task_just_blocks() {
    let task = real_tokio::spawn(async { block_in_place(|| 42) });
    assert_eq!(task.await.unwrap(), 42);
    assert_eq!(tokio::spawn(async { 7 }).await.unwrap(), 7);
}

#[test]
fn busy_tasks_of_both_kinds_all_progress() {
    for runtime in runtimes() {
        let polls = [(); 3].map(|()| Arc::new(AtomicU32::new(0)));
        runtime.block_on(async {
            real_tokio::spawn(hog(polls[0].clone()));
            tokio::spawn(hog(polls[1].clone()));
            tokio::spawn(hog(polls[2].clone()));
            while polls.iter().any(|count| count.load(Relaxed) < 10) {
                tokio::time::sleep(MILLISECOND).await;
            }
        });
    }
}

#[test]
fn shutdown_drops_a_librarys_tasks_in_the_runtimes_context() {
    struct Probe(std::sync::mpsc::Sender<bool>);
    impl Drop for Probe {
        fn drop(&mut self) {
            self.0.send(Handle::try_current().is_ok()).unwrap();
        }
    }
    for runtime in runtimes() {
        let (sender, in_context) = std::sync::mpsc::channel();
        let probe = Probe(sender);
        runtime.block_on(async {
            real_tokio::spawn(async move {
                let _probe = probe;
                std::future::pending::<()>().await;
            });
        });
        drop(runtime);
        assert_eq!(in_context.try_recv(), Ok(true));
    }
}

#[test]
fn shutdown_timeout_does_not_wait_out_a_librarys_blocking_job() {
    for runtime in runtimes() {
        let (_release, released) = std::sync::mpsc::channel::<()>();
        let (started, has_started) = tokio::sync::oneshot::channel();
        runtime.block_on(async {
            real_tokio::task::spawn_blocking(move || (started.send(()), released.recv()));
            has_started.await.unwrap();
        });
        runtime.shutdown_timeout(MILLISECOND);
    }
}

/// Runs a library's task for three of the windows over which load is judged, with no timer or task
/// of the application's to end a park.
fn warnings_beside(test: &str, task: impl Future<Output = ()> + Send + 'static) -> Option<usize> {
    let stderr = child::run(test, &[], || {
        let runtime = Runtime::new().unwrap();
        let _context = runtime.enter();
        std::thread::sleep(50 * MILLISECOND);
        real_tokio::spawn(task);
        std::thread::sleep(3300 * MILLISECOND);
    })?;
    Some(
        stderr
            .lines()
            .filter(|line| line.contains("cargo flyball"))
            .count(),
    )
}

#[test]
fn filling_the_core_causes_one_warning() {
    let long_polls = async {
        loop {
            std::thread::sleep(100 * MILLISECOND);
            real_tokio::task::yield_now().await;
        }
    };
    if let Some(warnings) = warnings_beside("filling_the_core_causes_one_warning", long_polls) {
        assert_eq!(warnings, 1);
    }
}

#[test]
fn a_light_load_causes_no_warning() {
    let ticks = async {
        loop {
            real_tokio::time::sleep(20 * MILLISECOND).await;
        }
    };
    if let Some(warnings) = warnings_beside("a_light_load_causes_no_warning", ticks) {
        assert_eq!(warnings, 0);
    }
}

#[test]
fn blocking_inside_a_librarys_runtime_panics_and_leaves_ours_usable() {
    let theirs = real_tokio::runtime::Builder::new_current_thread().build();
    let ours = Builder::new_current_thread().build().unwrap();
    let nested = || theirs.unwrap().block_on(async { ours.block_on(async {}) });
    assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(nested)).is_err());
    assert_eq!(ours.block_on(async { 7 }), 7);
}

#[tokio::test]
async fn a_librarys_tasks_have_ids_of_their_own() {
    let lasting_id = || async {
        let id = tokio::task::id();
        yield_now().await;
        assert_eq!(tokio::task::try_id(), Some(id));
        id
    };
    let mut ids = std::collections::HashSet::new();
    for _ in 0..100 {
        ids.insert(real_tokio::spawn(lasting_id()).await.unwrap());
        ids.insert(tokio::spawn(lasting_id()).await.unwrap());
    }
    assert_eq!(ids.len(), 200);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_librarys_task_cannot_wait_in_place() {
    let ours = async { block_in_place(|| Handle::current().block_on(async {})) };
    let theirs = async { real_tokio::task::block_in_place(|| ()) };
    assert!(real_tokio::spawn(ours).await.unwrap_err().is_panic());
    assert!(real_tokio::spawn(theirs).await.unwrap_err().is_panic());
}

#[tokio::test]
async fn a_librarys_task_is_outside_groups_and_counts() {
    let group = flyball::Group::builder("batch").build();
    let library = async {
        let alive = Handle::current().metrics().num_alive_tasks();
        let child = tokio::spawn(async { flyball::Group::current().name().to_owned() });
        (alive, child.await.unwrap())
    };
    let seen = group
        .spawn(async { real_tokio::spawn(library).await })
        .await;
    assert_eq!(seen.unwrap().unwrap(), (1, "default".to_owned()));
}

#[test]
fn a_librarys_runtime_and_local_set_are_not_ours() {
    let theirs = real_tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .build()
        .unwrap();
    let spawns = theirs.spawn(async { drop(tokio::spawn(async {})) });
    let sleeps = theirs.spawn(async { tokio::time::sleep(MILLISECOND).await });
    for task in [spawns, sleeps] {
        assert!(theirs.block_on(task).unwrap_err().is_panic());
    }

    let set = tokio::task::LocalSet::new();
    let task = set.spawn_local(async { drop(real_tokio::task::spawn_local(async {})) });
    assert!(set.block_on(&runtimes()[0], task).unwrap_err().is_panic());
}
