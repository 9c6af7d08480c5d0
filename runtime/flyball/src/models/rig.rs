//! A real runtime that nothing but loom's schedule can steer.
//!
//! Its clock is paused, and it has no watchdog: a model makes the watchdog's calls itself.

use std::cell::RefCell;
use std::future::poll_fn;
use std::panic::Location;
use std::pin::pin;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use flyball_control::nanos;

use super::STACK_SIZE;
use crate::executor::Executor;
use crate::raw::{Extra, Info};
use crate::sys::sync::thread;
use crate::worker::{Batch, Config, Lease, Preemption, Tasks};
use crate::{Builder, JoinHandle};

const THRESHOLD: Duration = Duration::from_millis(1);

pub(super) struct Rig {
    pub(super) executor: Arc<Executor>,
    tasks: RefCell<Vec<Trace>>,
    /// Shared by the futures that are alive.
    busy: RefCell<Weak<Busy>>,
}

/// Wakes a thread when it is dropped. That takes none of loom's steps, where waiting on a handle
/// would multiply the schedules.
#[derive(Default)]
struct Busy(OnceLock<thread::Thread>);

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.get().into_iter().for_each(thread::Thread::unpark);
    }
}

/// What shows of one task after the model.
struct Trace {
    drops: Drops,
    /// The task's header holds its name until it is freed.
    name: Weak<str>,
}

/// Counts drops, out of loom's sight so that it orders nothing.
#[derive(Clone, Default)]
pub(super) struct Drops(Arc<AtomicUsize>);

pub(super) struct Counted(Drops);

impl Drops {
    pub(super) fn value(&self) -> Counted {
        Counted(self.clone())
    }

    pub(super) fn count(&self) -> usize {
        self.0.load(Relaxed)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.0.fetch_add(1, Relaxed);
    }
}

impl Rig {
    /// A multi-thread runtime whose threads have not started.
    pub(super) fn new(workers: usize) -> Self {
        Self::build(Builder::new_multi_thread().worker_threads(workers))
    }

    pub(super) fn build(builder: &mut Builder) -> Self {
        Self::with_preemption(builder, Preemption::Off)
    }

    /// One worker, whose long polls nothing governs.
    pub(super) fn with_back_thread() -> Self {
        Self::configured(
            Builder::new_multi_thread().worker_threads(1),
            Preemption::Polls,
            false,
        )
    }

    pub(super) fn with_preemption(builder: &mut Builder, preemption: Preemption) -> Self {
        Self::configured(builder, preemption, preemption != Preemption::Off)
    }

    fn configured(builder: &mut Builder, preemption: Preemption, slices_all: bool) -> Self {
        builder
            .thread_stack_size(STACK_SIZE)
            .round(Duration::from_millis(1))
            .stall_threshold(THRESHOLD);
        let config = Config {
            start_paused: true,
            preemption,
            slices_all,
            ..builder.checked().unwrap()
        };
        Self {
            executor: Executor::new(config),
            tasks: RefCell::default(),
            busy: RefCell::default(),
        }
    }

    /// Starts every worker's thread before any of them runs.
    pub(super) fn start(&self) {
        loom::stop_exploring();
        self.executor.start().unwrap();
        loom::explore();
    }

    /// Looks at the workers as the watchdog would once every poll had stalled. Returns whether it
    /// found one.
    pub(super) fn relieve(&self) -> bool {
        let mut stalls = Vec::new();
        (self.executor).check_polls(self.executor.clock.now() + nanos(THRESHOLD), &mut stalls);
        self.executor.threads.grow().unwrap();
        !stalls.is_empty()
    }

    /// Spawns from this thread, on the first worker.
    pub(super) fn spawn<F>(&self, future: F) -> JoinHandle<F::Output>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        let (drops, name) = (Drops::default(), Arc::<str>::from("traced"));
        let busy = self.busy.borrow().upgrade().unwrap_or_default();
        self.busy.replace(Arc::downgrade(&busy));
        let held = (drops.value(), busy);
        self.tasks.borrow_mut().push(Trace {
            drops,
            name: Arc::downgrade(&name),
        });
        let info = Info::new(Extra {
            heritage: None,
            is_route: false,
            location: Location::caller(),
            name: Some(name),
            periodic: None,
        });
        // The count follows the future's destructor, and not the end of its last poll.
        let mut future = Box::pin(future);
        let traced = poll_fn(move |cx| {
            let _held = &held;
            future.as_mut().poll(cx)
        });
        JoinHandle(self.executor.spawn(traced, info, None).into_join())
    }

    /// Before the start, puts a task in a worker's run queue.
    pub(super) fn spawn_at<F>(&self, worker: usize, future: F) -> JoinHandle<F::Output>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        self.holding(worker, |_| self.spawn(future))
    }

    /// Before the start, spawns a task on a worker and runs that worker until its tasks sleep.
    pub(super) fn spawn_asleep<F>(&self, worker: usize, future: F) -> JoinHandle<F::Output>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        self.holding(worker, |lease| {
            let task = self.spawn(future);
            while lease.poll_batch(&mut Tasks) != Batch::Empty {}
            task
        })
    }

    fn holding<R>(&self, worker: usize, body: impl FnOnce(&Lease) -> R) -> R {
        self.executor.lease(worker, |lease| {
            lease.acquire();
            self.executor.in_context(|| body(lease))
        })
    }

    pub(super) fn block_on<F: Future>(&self, future: F) -> F::Output {
        self.executor.block_on(pin!(Some(future)), true)
    }

    /// Waits until every future has been dropped, and returns the output of `task`. The race is
    /// then over, and the rest of the model runs under one schedule.
    pub(super) fn join<T>(&self, task: JoinHandle<T>) -> T {
        if let Some(busy) = self.busy.take().upgrade() {
            busy.0.get_or_init(thread::current);
            drop(busy);
            thread::park();
        }
        loom::skip_branch();
        self.block_on(task).unwrap()
    }

    /// Ends a model that is not about shutdown, which then runs under one schedule only.
    pub(super) fn finish(self) {
        loom::skip_branch();
        // Shutdown would hide a task that has ended and is still in a registry.
        while self.executor.alive_tasks() > 0 {
            thread::yield_now();
        }
        self.shut_down();
        self.audit();
    }

    pub(super) fn shut_down(&self) {
        self.executor.shut_down(None);
    }

    /// After shutdown, and with every handle and waker gone, checks that nothing is left.
    pub(super) fn audit(self) {
        let references = [
            Arc::strong_count(&self.executor),
            Arc::strong_count(&**self.executor),
        ];
        assert_eq!(references, [1, 1], "the runtime leaked");
        // Its counters keep the names of finished tasks.
        drop(self.executor);
        for task in self.tasks.take() {
            assert_eq!(task.drops.count(), 1, "drops of a future");
            assert_eq!(task.name.strong_count(), 0, "a task was not freed");
        }
    }
}

/// The worker that the calling task is on.
pub(super) fn here() -> usize {
    crate::runtime::worker_index().expect("a task runs on a worker")
}
