//! Long polls that no weight, limit or period governs, on the real clock.

use std::hint::spin_loop;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, RwLock, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use cpu_time::ThreadTime;
use flyball::runtime::CpuQuota;
use flyball::time::sleep;
use flyball::{Builder, Group, JoinHandle, Runtime, spawn};
use flyball_tests::{Counter, Flavor, assert_mentions, wait_until, without_hanging};
use futures::future::try_join_all;

const MILLISECOND: Duration = Duration::from_millis(1);

fn compute(time: Duration) {
    let start = ThreadTime::now();
    while start.elapsed() < time {}
}

/// A runtime with a light task that wakes often, and the count of the threads that it has started.
fn serving(builder: &mut Builder) -> (Runtime, Counter) {
    let starts = Counter::default();
    let starting = starts.clone();
    let runtime = (builder.on_thread_start(move || starting.bump()).build()).unwrap();
    runtime.spawn(async {
        loop {
            sleep(MILLISECOND).await;
        }
    });
    (runtime, starts)
}

/// Polls of one spawn site, which compute until this is dropped.
#[derive(Default)]
struct Endless {
    is_over: Arc<AtomicBool>,
    begun: Counter,
}

impl Endless {
    fn spawn(&self, runtime: &Runtime, group: &Group) -> JoinHandle<()> {
        let (is_over, begun) = (Arc::clone(&self.is_over), self.begun.clone());
        let poll = async move {
            begun.bump();
            while !is_over.load(SeqCst) {
                spin_loop();
            }
        };
        group.spawn_on(poll, runtime.handle())
    }
}

impl Drop for Endless {
    fn drop(&mut self) {
        self.is_over.store(true, SeqCst);
    }
}

fn plain_group() -> Group {
    Group::builder("plain").build()
}

#[test]
fn a_batch_has_at_most_three_polls_under_way_for_each_worker() {
    for workers in [1, 2] {
        without_hanging(move || {
            let (runtime, starts) = serving(&mut Flavor::Workers(workers).builder());
            let under_way = Arc::new(AtomicUsize::new(0));
            let job = |under_way: Arc<AtomicUsize>| async move {
                let seen = under_way.fetch_add(1, SeqCst) + 1;
                compute(8 * MILLISECOND);
                under_way.fetch_sub(1, SeqCst);
                seen
            };
            let jobs = (0..30).map(|_| runtime.spawn(job(Arc::clone(&under_way))));
            let seen = runtime.block_on(try_join_all(jobs)).unwrap();
            assert!(seen.iter().all(|&seen| seen <= 3 * workers), "{seen:?}");
            assert!(starts.get() <= 4 * workers, "{} threads", starts.get());
        });
    }
}

#[test]
fn polls_that_are_known_to_be_long_leave_the_front_thread_alone() {
    without_hanging(|| {
        let (runtime, _) = serving(&mut Flavor::Workers(1).builder());
        let preemptions = || runtime.handle().snapshot().workers[0].preemptions;
        let request = || runtime.block_on(runtime.spawn(async { compute(8 * MILLISECOND) }));
        request().unwrap();
        // A busy machine can make a short poll look long now and then.
        assert!(wait_until(|| {
            let before = preemptions();
            (0..4).for_each(|_| request().unwrap());
            preemptions() == before
        }));
    });
}

#[test]
fn endless_polls_starve_no_task_from_another_line() {
    without_hanging(|| {
        let (runtime, endless) = (Flavor::Workers(1).runtime(), Endless::default());
        let group = plain_group();
        (0..60).for_each(|_| _ = endless.spawn(&runtime, &group));
        runtime.block_on(runtime.spawn(async {})).unwrap();
        assert!(endless.begun.get() < 10, "{}", endless.begun.get());
    });
}

#[test]
fn a_task_that_waits_for_the_back_thread_can_be_aborted() {
    without_hanging(|| {
        let (runtime, _) = serving(&mut Flavor::Workers(1).builder());
        let (endless, group) = (Endless::default(), plain_group());
        let tasks = Vec::from_iter((0..20).map(|_| endless.spawn(&runtime, &group)));
        runtime.block_on(runtime.spawn(async {})).unwrap();
        let last = tasks.into_iter().next_back().unwrap();
        last.abort();
        assert!(runtime.block_on(last).unwrap_err().is_cancelled());
    });
}

#[cfg(target_os = "linux")]
#[test]
fn a_limit_that_comes_later_stops_a_poll_beside_the_worker() {
    without_hanging(|| {
        let (runtime, endless) = (Flavor::Workers(1).runtime(), Endless::default());
        let (group, snapshot) = (plain_group(), || runtime.handle().snapshot());
        endless.spawn(&runtime, &group);
        assert!(wait_until(|| snapshot().workers[0].preemptions > 0));
        assert!(snapshot().tasks.iter().all(|task| !task.suspended));
        group.set_limit(Some(0.01));
        assert!(wait_until(|| snapshot().tasks[0].suspended));
    });
}

/// Opening many queues makes a worker close those that seem idle.
#[test]
fn a_group_whose_task_has_just_reached_the_back_queue_keeps_its_place_there() {
    without_hanging(|| {
        let (runtime, _) = serving(&mut Flavor::Workers(1).builder());
        let endless = Endless::default();
        let settle = || runtime.block_on(runtime.spawn(async {})).unwrap();
        let mut tasks = Vec::from_iter((0..2).map(|_| endless.spawn(&runtime, &plain_group())));
        assert!(wait_until(|| endless.begun.get() == 2));
        for _ in 0..40 {
            tasks.push(endless.spawn(&runtime, &plain_group()));
            settle();
        }
        drop(endless);
        runtime.block_on(try_join_all(tasks)).unwrap();
    });
}

#[test]
fn a_crowd_at_a_lock_does_not_become_a_crowd_of_threads() {
    /// The pause between two threads grows from the stall threshold to this, in five steps.
    const SLOWEST_RELIEF: Duration = Duration::from_millis(250);
    without_hanging(|| {
        let (runtime, starts) = serving(&mut Flavor::Workers(1).builder());
        let (lock, start) = (Arc::new(RwLock::new(())), Instant::now());
        let held = lock.write().unwrap();
        let read = |lock: Arc<RwLock<()>>| runtime.spawn(async move { drop(lock.read()) });
        let readers = Vec::from_iter(vec![Arc::clone(&lock); 300].into_iter().map(read));
        thread::sleep(SLOWEST_RELIEF);
        let (threads, elapsed) = (starts.get(), start.elapsed());
        drop(held);
        runtime.block_on(try_join_all(readers)).unwrap();
        let most = 3 + 5 + elapsed.div_duration_f64(SLOWEST_RELIEF) as usize;
        assert!(threads <= most, "{threads} threads in {elapsed:?}");
    });
}

#[test]
fn tasks_that_block_until_their_children_answer_need_few_threads() {
    without_hanging(|| {
        let mut builder = Flavor::Workers(1).builder();
        let (runtime, _) = serving(builder.stall_threshold(MILLISECOND).max_spare_threads(8));
        let parent = |number| async move {
            let (sender, receiver) = mpsc::channel();
            // Some lose the worker before they have spawned.
            compute(u32::from(number % 8 == 0) * MILLISECOND);
            spawn(async move { sender.send(number) });
            receiver.recv().unwrap()
        };
        let parents = (0..40).map(|number| runtime.spawn(parent(number)));
        let answers = runtime.block_on(try_join_all(parents)).unwrap();
        assert_eq!(answers, Vec::from_iter(0..40));
    });
}

#[cfg(target_os = "linux")]
#[test]
fn every_thread_starts_with_the_builders_nice_value() {
    use rustix::process::{getpriority_process, nice};
    without_hanging(|| {
        let own = || getpriority_process(None).unwrap();
        let (expected, mut builder) = ((own() + 2).min(19), Flavor::Workers(1).builder());
        let runtime = builder.on_thread_start(|| _ = nice(2)).build().unwrap();
        let parent = move || async move {
            let child = flyball::task::block_in_place(|| {
                let child = spawn(async move { flyball::task::spawn_blocking(own).await });
                flyball::Handle::current().block_on(child)
            });
            [own(), child.unwrap().unwrap()]
        };
        let parents = (0..4).map(|_| runtime.spawn(parent()));
        let seen = runtime.block_on(try_join_all(parents)).unwrap();
        assert_eq!(seen, [[expected; 2]; 4]);
    });
}

/// Returns how often long polls have paused, once enough have run to use the quota several times.
fn pauses_in_a_batch(runtime: &Runtime) -> Option<u64> {
    let jobs = (0..60).map(|_| runtime.spawn(async { compute(MILLISECOND) }));
    runtime.block_on(try_join_all(jobs)).unwrap();
    let quota = runtime.handle().snapshot().quota?;
    assert!(quota.cores == 0.2 && quota.aim < 0.2 && quota.used >= 30 * MILLISECOND);
    Some(quota.pauses)
}

#[test]
fn a_quota_paces_long_polls_only_beside_light_work() {
    without_hanging(|| {
        let mut builder = Flavor::Workers(1).builder();
        let alone = builder.cpu_quota(CpuQuota::Cores(0.2)).build().unwrap();
        assert_eq!(pauses_in_a_batch(&alone), Some(0));
        let (runtime, _) = serving(&mut builder);
        assert!(wait_until(|| pauses_in_a_batch(&runtime) > Some(0)));
        let (runtime, _) = serving(builder.cpu_quota(CpuQuota::Off));
        assert_eq!(pauses_in_a_batch(&runtime), None);
    });
}

#[test]
fn a_quota_that_is_no_number_of_cores_is_refused() {
    for cores in [0.0, -1.0, f64::NAN, f64::INFINITY] {
        let mut builder = Flavor::Workers(1).builder();
        let error = builder.cpu_quota(CpuQuota::Cores(cores)).build();
        assert_mentions(&error.unwrap_err().to_string(), &["cpu_quota", "0.01"]);
    }
}
