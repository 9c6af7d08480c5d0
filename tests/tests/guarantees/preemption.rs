//! Suspended polls on the real clock. A limit keeps each one suspended nearly all the time.

use std::cell::Cell;
use std::hint::spin_loop;
use std::io::{self, ErrorKind};
use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use cpu_time::ThreadTime;
use flyball::runtime::Preemption;
use flyball::task::{block_in_place, spawn_blocking};
use flyball::{Builder, Group, JoinHandle, Runtime, spawn};
use flyball_tests::{Counter, Flavor, message_of, spin, wait_until, without_hanging};

/// So long that only preemption can free a worker.
const NEVER: Duration = Duration::from_secs(3600);

fn builder(preemption: Preemption) -> Builder {
    let mut builder = Flavor::Workers(1).builder();
    builder.preemption(preemption).stall_threshold(NEVER);
    builder
}

fn on_one_worker(test: impl FnOnce(Runtime) + Send + 'static) {
    without_hanging(|| test(builder(Preemption::Polls).build().unwrap()));
}

/// What a poll computes until.
#[derive(Clone, Default)]
struct Flag(Arc<AtomicBool>);

impl Flag {
    fn raise(&self) {
        self.0.store(true, SeqCst);
    }

    fn spin_until_raised(&self) {
        while !self.0.load(SeqCst) {
            spin_loop();
        }
    }
}

fn is_suspended(runtime: &Runtime) -> bool {
    let tasks = runtime.handle().snapshot().tasks;
    tasks.iter().any(|task| task.suspended)
}

/// Starts a poll in a limited group, and returns once it has been suspended.
fn suspended<T: Send + 'static>(
    runtime: &Runtime,
    cores: f64,
    poll: impl FnOnce() -> T + Send + 'static,
) -> JoinHandle<T> {
    let group = Group::builder("limited").limit(cores).build();
    let task = group.spawn_on(async { poll() }, runtime.handle());
    assert!(wait_until(|| is_suspended(runtime)));
    task
}

/// At this limit, a poll that has used a tick is next picked long after any test has given up.
const HARDLY_ANY: f64 = 1e-7;

#[test]
fn a_poll_that_never_returns_gives_way_and_is_no_stall() {
    without_hanging(|| {
        let runtime = Flavor::Workers(1).builder().build().unwrap();
        let (flag, started) = (Flag::default(), Counter::default());
        let (awaited, starting) = (flag.clone(), started.clone());
        let long = runtime.spawn(async move {
            starting.bump();
            awaited.spin_until_raised();
        });
        assert!(wait_until(|| started.get() == 1));
        let worker = || runtime.handle().snapshot().workers.remove(0);
        assert!(wait_until(|| {
            runtime.block_on(runtime.spawn(async {})).unwrap();
            worker().preemptions > 0
        }));
        let stalls = worker().stalls;
        std::thread::sleep(Duration::from_millis(50));
        assert_eq!(worker().stalls, stalls);
        flag.raise();
        runtime.block_on(long).unwrap();
    });
}

#[test]
fn a_suspended_poll_stands_still_until_shutdown_lets_it_end() {
    on_one_worker(|runtime| {
        let (flag, steps, drops) = (Flag::default(), Counter::default(), Counter::default());
        let (awaited, stepping, owned) = (flag.clone(), steps.clone(), drops.on_drop());
        suspended(&runtime, HARDLY_ANY, move || {
            let _owned = owned;
            while !awaited.0.load(SeqCst) {
                stepping.bump();
            }
        });
        assert!(wait_until(|| {
            let before = steps.get();
            std::thread::sleep(Duration::from_millis(30));
            steps.get() == before
        }));
        flag.raise();
        drop(runtime);
        assert_eq!(drops.get(), 1);
    });
}

/// `with_lock` calls its argument under a lock. A task needs that while a suspended poll has it.
fn the_holder_is_lent_time(cores: f64, with_lock: fn(&mut dyn FnMut())) {
    on_one_worker(move |runtime| {
        let (flag, locked) = (Flag::default(), Counter::default());
        let (awaited, locking) = (flag.clone(), locked.clone());
        suspended(&runtime, cores, move || {
            with_lock(&mut || {
                locking.bump();
                awaited.spin_until_raised();
            });
        });
        assert!(wait_until(|| locked.get() == 1));
        let waiter = runtime.spawn(async move {
            flag.raise();
            // A worker takes over from a poll that blocks at once only after a long one.
            spin(Duration::from_millis(5));
            with_lock(&mut || ());
        });
        runtime.block_on(waiter).unwrap();
    });
}

#[test]
fn a_suspended_poll_may_hold_a_mutex_or_standard_output() {
    static STD: std::sync::Mutex<()> = std::sync::Mutex::new(());
    static PARKING_LOT: parking_lot::Mutex<()> = parking_lot::Mutex::new(());
    the_holder_is_lent_time(HARDLY_ANY, |body| (STD.lock(), body()).1);
    the_holder_is_lent_time(HARDLY_ANY, |body| (PARKING_LOT.lock(), body()).1);
    the_holder_is_lent_time(HARDLY_ANY, |body| (io::stdout().lock(), body()).1);
}

/// A poll that spins is preempted like any other, and the holder goes on at its group's pace.
#[test]
fn a_suspended_poll_may_hold_a_spin_lock() {
    static LOCKED: AtomicBool = AtomicBool::new(false);
    the_holder_is_lent_time(0.1, |body| {
        while LOCKED.swap(true, SeqCst) {
            spin_loop();
        }
        body();
        LOCKED.store(false, SeqCst);
    });
}

/// The worker itself waits for the lock, as it would for the allocator's.
#[test]
fn a_suspended_poll_may_hold_a_lock_that_the_worker_needs() {
    /// The first 20 ms are lent at once, and the rest a tick at a time.
    const MORE_THAN_THE_ALLOWANCE: Duration = Duration::from_millis(40);
    static LOCK: std::sync::Mutex<()> = std::sync::Mutex::new(());
    without_hanging(|| {
        let flag = Flag::default();
        let (awaited, raised) = (flag.clone(), flag.clone());
        let take_lock = move || {
            if LOCK.try_lock().is_err() {
                raised.raise();
                drop(LOCK.lock());
            }
        };
        let runtime = builder(Preemption::Polls)
            .on_thread_park(take_lock)
            .build()
            .unwrap();
        let group = Group::builder("limited").limit(HARDLY_ANY).build();
        let holder = async move {
            let _held = LOCK.lock();
            awaited.spin_until_raised();
            let start = ThreadTime::now();
            while start.elapsed() < MORE_THAN_THE_ALLOWANCE {}
        };
        runtime
            .block_on(group.spawn_on(holder, runtime.handle()))
            .unwrap();
    });
}

#[test]
fn many_limited_polls_that_never_return_leave_threads_for_the_rest() {
    without_hanging(|| {
        let mut builder = builder(Preemption::Polls);
        let (runtime, flag) = (
            builder.max_spare_threads(8).build().unwrap(),
            Flag::default(),
        );
        for awaited in vec![flag.clone(); 30] {
            let group = Group::builder("limited").limit(HARDLY_ANY).build();
            group.spawn_on(async move { awaited.spin_until_raised() }, runtime.handle());
        }
        let beats = runtime.spawn(async {
            for _ in 0..100 {
                flyball::time::sleep(Duration::from_millis(1)).await;
            }
        });
        runtime.block_on(beats).unwrap();
        flag.raise();
    });
}

#[test]
fn thread_locals_and_errno_outlast_a_suspension() {
    thread_local!(static MARK: Cell<u32> = const { Cell::new(0) });
    on_one_worker(|runtime| {
        let flag = Flag::default();
        let awaited = flag.clone();
        let task = suspended(&runtime, 0.02, move || {
            MARK.set(7);
            let error = std::fs::File::open("").unwrap_err().raw_os_error();
            awaited.spin_until_raised();
            (
                MARK.get(),
                io::Error::last_os_error().raw_os_error() == error,
            )
        });
        runtime
            .block_on(runtime.spawn(async { MARK.set(8) }))
            .unwrap();
        // Long enough for a wait in the handler to time out, which sets `errno`.
        std::thread::sleep(Duration::from_millis(250));
        flag.raise();
        assert_eq!(runtime.block_on(task).unwrap(), (7, true));
    });
}

#[test]
fn hundreds_of_timed_reads_between_computations_are_not_interrupted() {
    on_one_worker(|runtime| {
        let group = Group::builder("governed").weight(2).build();
        let reader = |_| {
            let reads = async {
                let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
                socket
                    .set_read_timeout(Some(Duration::from_millis(1)))
                    .unwrap();
                let mut interrupted = 0;
                for round in 0..100 {
                    spin(Duration::from_micros(50 * (round % 20)));
                    match socket.recv(&mut [0]).unwrap_err().kind() {
                        ErrorKind::Interrupted => interrupted += 1,
                        kind => assert_eq!(kind, ErrorKind::WouldBlock),
                    }
                    if round % 2 == 0 {
                        flyball::yield_now().await;
                    }
                }
                interrupted
            };
            group.spawn_on(reads, runtime.handle())
        };
        let readers = futures::future::try_join_all((0..8).map(reader));
        assert_eq!(runtime.block_on(readers).unwrap(), [0; 8]);
        assert!(runtime.handle().snapshot().workers[0].preemptions > 0);
    });
}

#[test]
fn a_panic_after_a_suspension_reaches_the_handle() {
    on_one_worker(|runtime| {
        let flag = Flag::default();
        let awaited = flag.clone();
        let task = suspended(&runtime, 0.1, move || {
            awaited.spin_until_raised();
            panic!("resumed")
        });
        flag.raise();
        let error = runtime.block_on(task).unwrap_err();
        assert_eq!(message_of(error.into_panic()), "resumed");
    });
}

#[test]
fn an_abort_lets_a_suspended_poll_end_whatever_its_limit() {
    on_one_worker(|runtime| {
        let (flag, group) = (
            Flag::default(),
            Group::builder("limited").limit(HARDLY_ANY).build(),
        );
        let awaited = flag.clone();
        let long = async move {
            awaited.spin_until_raised();
            loop {
                flyball::yield_now().await;
            }
        };
        let task = group.spawn_on(long, runtime.handle());
        assert!(wait_until(|| is_suspended(&runtime)));
        flag.raise();
        task.abort();
        assert!(runtime.block_on(task).unwrap_err().is_cancelled());
    });
}

#[test]
fn at_the_bound_on_threads_every_poll_still_ends() {
    without_hanging(|| {
        let starts = Counter::default();
        let (starting, mut builder) = (starts.clone(), builder(Preemption::Polls));
        builder
            .max_spare_threads(2)
            .on_thread_start(move || starting.bump());
        let runtime = builder.build().unwrap();
        let long = |_| runtime.spawn(async { spin(Duration::from_millis(12)) });
        runtime
            .block_on(futures::future::try_join_all((0..20).map(long)))
            .unwrap();
        assert!(starts.get() <= 1 + 2 + 1, "{} threads", starts.get());
    });
}

#[test]
fn with_all_blocking_work_is_suspended_as_part_of_the_callers_group() {
    for is_in_place in [false, true] {
        without_hanging(move || {
            let runtime = builder(Preemption::All).build().unwrap();
            let (flag, group) = (Flag::default(), Group::builder("caller").limit(0.1).build());
            let (awaited, (children, child)) = (flag.clone(), mpsc::channel());
            let job = move || {
                awaited.spin_until_raised();
                children.send(spawn(async { Group::current() })).unwrap();
            };
            let caller = async move {
                match is_in_place {
                    true => block_in_place(job),
                    false => spawn_blocking(job).await.unwrap(),
                }
            };
            let caller = group.spawn_on(caller, runtime.handle());
            assert!(wait_until(|| !runtime
                .handle()
                .snapshot()
                .groups
                .iter()
                .all(|it| it.held_time.is_zero())));
            assert!(wait_until(|| is_suspended(&runtime)));
            flag.raise();
            runtime.block_on(caller).unwrap();
            assert_eq!(runtime.block_on(child.recv().unwrap()).unwrap(), group);
        });
    }
}
