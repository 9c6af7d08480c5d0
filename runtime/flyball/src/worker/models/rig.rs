//! A real runtime that nothing but loom's schedule can steer.
//!
//! Its clock is paused, and it has no monitor: a model that wants a hand-over or a move makes the
//! monitor's call itself.

use std::cell::RefCell;
use std::future::poll_fn;
use std::panic::Location;
use std::pin::pin;
use std::rc::Rc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use super::STACK_SIZE;
use crate::raw::{Extra, Info};
use crate::sync::thread;
use crate::worker::run::{Batch, Tasks};
use crate::worker::seat::Seat;
use crate::worker::{Config, Shared, context};
use crate::{Builder, JoinHandle};

pub(super) struct Rig {
    pub(super) shared: Arc<Shared>,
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
        builder
            .thread_stack_size(STACK_SIZE)
            .round(Duration::from_millis(1))
            .stall_threshold(Duration::MAX);
        let config = Config {
            start_paused: true,
            ..builder.checked().unwrap()
        };
        Self {
            shared: Shared::new(config),
            tasks: RefCell::default(),
            busy: RefCell::default(),
        }
    }

    /// Starts every worker's thread before any of them runs.
    pub(super) fn start(&self) {
        loom::stop_exploring();
        self.shared.start_workers().unwrap();
        loom::explore();
    }

    /// Spawns from this thread. With several workers, use [`spawn_at`](Self::spawn_at), since a
    /// process-wide counter chooses the worker here.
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
        let info = Info {
            extra: Some(Box::new(Extra {
                name: Some(name),
                ..Extra::default()
            })),
            ..Info::new(Location::caller())
        };
        // The count follows the future's destructor, and not the end of its last poll.
        let mut future = Box::pin(future);
        let traced = poll_fn(move |cx| {
            let _held = &held;
            future.as_mut().poll(cx)
        });
        JoinHandle(self.shared.spawn(traced, info, None).into_join())
    }

    /// Before the start, puts a task in a worker's run queue.
    pub(super) fn spawn_at<F>(&self, worker: usize, future: F) -> JoinHandle<F::Output>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        self.seated(worker, |_| self.spawn(future))
    }

    /// Before the start, spawns a task on a worker and runs that worker until its tasks sleep.
    pub(super) fn spawn_asleep<F>(&self, worker: usize, future: F) -> JoinHandle<F::Output>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        self.seated(worker, |seat| {
            let task = self.spawn(future);
            while seat.poll_batch(&mut Tasks) != Batch::Empty {}
            task
        })
    }

    fn seated<R>(&self, worker: usize, body: impl FnOnce(&Seat) -> R) -> R {
        let seat = Rc::new(Seat::new(&self.shared, worker, 0));
        let _seated = context::set_seat(Some(Rc::clone(&seat)));
        self.shared.in_context(|| body(&seat))
    }

    pub(super) fn block_on<F: Future>(&self, future: F) -> F::Output {
        self.shared.block_on(pin!(Some(future)), true)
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
        while self.shared.alive_tasks() > 0 {
            thread::yield_now();
        }
        self.shut_down();
        self.audit();
    }

    pub(super) fn shut_down(&self) {
        self.shared.shut_down(None);
    }

    /// After shutdown, and with every handle and waker gone, checks that nothing is left.
    pub(super) fn audit(self) {
        for task in self.tasks.take() {
            assert_eq!(task.drops.count(), 1, "drops of a future");
            assert_eq!(task.name.strong_count(), 0, "a task was not freed");
        }
        assert_eq!(Arc::strong_count(&self.shared), 1, "the runtime leaked");
    }
}

/// The worker that the calling task is on.
pub(super) fn here() -> usize {
    crate::runtime::worker_index().expect("a task runs on a worker")
}
