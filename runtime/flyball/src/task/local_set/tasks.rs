//! The tasks of a `LocalSet`: their queues, and how they are run and dropped.

#![allow(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::mem::ManuallyDrop;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Waker;

use futures::task::AtomicWaker;
use slab::Slab;

use crate::raw::{self, Home, Info, Polled, Runnable, Schedule, TaskRef, current};
use crate::sys::sync::{Mutex, local, thread};
use crate::task::JoinHandle;
use crate::worker::Lease;
use crate::worker::context::{self, Entered};

/// The most polls in one pass, so that whatever polls the set gets a turn.
const POLLS_IN_A_PASS: usize = 64;

/// What is left of a pass over a set's tasks.
pub(super) struct Pass {
    polls_left: usize,
}

local! {
    // It has no destructor, so a set still works in that of another thread-local.
    static ENTERED: ManuallyDrop<RefCell<Option<Rc<Tasks>>>> = ManuallyDrop::new(RefCell::new(None));
}

/// The set that `spawn_local` goes to on this thread.
pub(super) fn entered() -> Option<Rc<Tasks>> {
    ENTERED.with(|entered| entered.borrow().clone())
}

/// Changes the entered set, and returns the one before.
pub(super) fn replace_entered(tasks: Option<Rc<Tasks>>) -> Option<Rc<Tasks>> {
    ENTERED.with(|entered| entered.replace(tasks))
}

/// The part of a set that stays on its thread.
pub(super) struct Tasks {
    live: RefCell<Slab<TaskRef>>,
    ready: RefCell<VecDeque<Runnable>>,
    /// Tasks that wait for the next pass.
    yielded: RefCell<VecDeque<Runnable>>,
    /// Whether the set is being polled, and so will look at `ready` without being woken.
    pub(super) attended: Cell<bool>,
    closed: Cell<bool>,
    inbox: Arc<Inbox>,
    home: Arc<Home>,
    #[cfg(tokio_unstable)]
    pub(super) fuse: RefCell<Option<Arc<raw::Fuse>>>,
}

/// The part of a set that wakers reach.
struct Inbox {
    woken: Mutex<VecDeque<Runnable>>,
    poller: AtomicWaker,
}

impl Schedule for Arc<Inbox> {
    fn key(&self) -> usize {
        Arc::as_ptr(self).addr()
    }

    fn offer(key: usize, task: Runnable) -> Option<Runnable> {
        let Some(tasks) = entered().filter(|tasks| tasks.inbox.key() == key) else {
            return Some(task);
        };
        tasks.push(task);
        None
    }

    fn send(&self, task: Runnable) {
        self.woken.lock().push_back(task);
        self.wake_poller();
    }
}

impl Inbox {
    fn wake_poller(&self) {
        raw::contain_panic(|| self.poller.wake());
    }
}

impl Tasks {
    pub(super) fn new() -> Self {
        let inbox = Arc::new(Inbox {
            woken: Mutex::new(VecDeque::new()),
            poller: AtomicWaker::new(),
        });
        Self {
            live: RefCell::default(),
            ready: RefCell::default(),
            yielded: RefCell::default(),
            attended: Cell::new(false),
            closed: Cell::new(false),
            #[cfg(tokio_unstable)]
            fuse: RefCell::default(),
            home: Home::new(Arc::clone(&inbox)),
            inbox,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.live.borrow().is_empty()
    }

    pub(super) fn spawn<F: Future + 'static>(
        &self,
        future: F,
        info: Info,
    ) -> JoinHandle<F::Output> {
        #[cfg(tokio_unstable)]
        let info = {
            let fuse = self.fuse.borrow().clone().map(|fuse| fuse as _);
            info.instrumented(raw::probe::Kind::Local, size_of::<F>(), fuse)
        };
        // SAFETY: the task's home only queues it. It is polled and cancelled by methods of `self`,
        // which is neither `Send` nor `Sync`.
        let (task, reference, join) = unsafe { raw::allocate_local(future, info) };
        self.admit(task, reference);
        JoinHandle(join)
    }

    fn admit(&self, mut task: Runnable, reference: TaskRef) {
        if self.closed.get() {
            return task.cancel();
        }
        let key = self.live.borrow_mut().insert(reference);
        task.placement().key = u32::try_from(key).expect("a set has fewer than 2^32 tasks");
        task.set_home(Arc::clone(&self.home));
        self.push(task);
    }

    fn push(&self, task: Runnable) {
        self.ready.borrow_mut().push_back(task);
        if !self.attended.get() {
            self.inbox.wake_poller();
        }
    }

    fn pop(&self) -> Option<Runnable> {
        self.ready.borrow_mut().pop_front()
    }

    fn collect_woken(&self) {
        self.ready.borrow_mut().append(&mut self.inbox.woken.lock());
    }

    fn unregister(&self, task: &mut Runnable) -> TaskRef {
        self.live.borrow_mut().remove(task.placement().key as usize)
    }

    /// Begins a pass over the tasks. Those that have yielded go behind those woken since.
    pub(super) fn begin_pass(&self) -> Pass {
        self.collect_woken();
        self.ready
            .borrow_mut()
            .append(&mut self.yielded.borrow_mut());
        Pass {
            polls_left: POLLS_IN_A_PASS,
        }
    }

    /// Runs `pass`, or gives it back if the scheduler cuts it short. `poller` is woken when there
    /// is more to do.
    pub(super) fn run(&self, mut pass: Pass, poller: &Waker) -> Option<Pass> {
        self.inbox.poller.register(poller);
        self.collect_woken();
        let goes_on = |pass: &Pass| pass.polls_left > 0 && !self.ready.borrow().is_empty();
        if goes_on(&pass) {
            let mut poll_next = || {
                let Some(task) = self.pop() else { return false };
                self.poll(task);
                #[cfg(tokio_unstable)]
                if self.has_unhandled_panic() {
                    return false;
                }
                pass.polls_left -= 1;
                goes_on(&pass) && context::with_lease(Lease::interrupt_if_due) != Some(true)
            };
            match current::drivers_budget() {
                Some(budget) => budget.refill_for_each(&mut poll_next),
                None => run_nested_polls(poll_next),
            }
        }
        #[cfg(tokio_unstable)]
        if self.has_unhandled_panic() {
            self.close();
            // Programs match on tokio's words.
            panic!(
                "a spawned task panicked and the LocalSet is configured to shutdown on unhandled panic"
            );
        }
        if self.has_work() {
            poller.wake_by_ref();
        }
        Some(pass).filter(goes_on)
    }

    #[cfg(tokio_unstable)]
    fn has_unhandled_panic(&self) -> bool {
        self.fuse.borrow().as_ref().is_some_and(|it| it.is_blown())
    }

    /// Ends a poll of the set that ran no task. Another future may be waiting to run them.
    pub(super) fn leave(&self) {
        if self.has_work() {
            self.inbox.wake_poller();
        }
    }

    fn has_work(&self) -> bool {
        !self.ready.borrow().is_empty() || !self.yielded.borrow().is_empty()
    }

    fn poll(&self, mut task: Runnable) {
        match task.poll() {
            Polled::Yielded => self.yielded.borrow_mut().push_back(task),
            Polled::Blocked => self.ready.borrow_mut().extend(task.sleep()),
            Polled::Complete => {
                let reference = self.unregister(&mut task);
                task.finish().release_with(reference);
            }
        }
    }

    /// Drops every future. Later spawns are cancelled at once.
    pub(super) fn close(&self) {
        self.closed.set(true);
        drop(self.inbox.poller.take());
        self.live.borrow().iter().for_each(|(_, task)| task.abort());
        self.ready
            .borrow_mut()
            .append(&mut self.yielded.borrow_mut());
        while !self.is_empty() {
            self.collect_woken();
            match self.pop() {
                Some(mut task) => {
                    self.unregister(&mut task);
                    task.cancel();
                }
                // Another thread is between waking a task and queueing it.
                None => thread::yield_now(),
            }
        }
    }
}

/// Calls `poll_next` until it returns `false`, from inside a poll, for tasks that are part of it.
///
/// The driver sets each of them up afresh. With one cooperative budget between them, the first
/// could spend it all, every time.
fn run_nested_polls(mut poll_next: impl FnMut() -> bool) {
    let driver = crate::executor::context::with_runtime(|it| it.config.driver.clone()).flatten();
    match driver.filter(|_| context::entered() != Entered::No) {
        Some(driver) => driver.allow_blocking(&mut || driver.run_polls(&mut poll_next)),
        None => while poll_next() {},
    }
}
