//! Running a future to completion on the calling thread.
//!
//! On a current-thread runtime the caller also runs the worker. Its future then takes its turns
//! through a *proxy*: an empty task that lends the future its waker, budget and place in the
//! queue.

use std::any::Any;
use std::panic::{AssertUnwindSafe, Location, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Waker};

use super::Executor;
use crate::raw::current::{self, Scope};
use crate::raw::{Id, Info, Loan, Receipt, Runnable, TaskRef};
use crate::sys::signal::Signal;
use crate::sys::sync::{AtomicBool, Mutex};
use crate::threads::aside;
use crate::worker::context::{self, Entered};
use crate::worker::{Batch, Lease, Poller};

/// When the future yields, it waits for as many polls as there are runnable tasks, so that each
/// has had one, as programs written for tokio expect. This bounds that wait.
const MOST_POLLS_BEHIND: usize = 1024;

/// It also waits for the tasks that those wake or spawn, up to this many polls in all, as in tokio.
const LONGEST_CHAIN: usize = 61;

/// Which of the threads in `block_on` runs a current-thread runtime's worker.
pub(super) struct WorkerTurn {
    taken: AtomicBool,
    waiters: Mutex<Vec<Arc<Signal>>>,
}

struct Holding<'a>(&'a WorkerTurn);

impl WorkerTurn {
    pub(super) fn new() -> Self {
        Self {
            taken: AtomicBool::new(false),
            waiters: Mutex::new(Vec::new()),
        }
    }

    pub(super) fn is_taken(&self) -> bool {
        self.taken.load(SeqCst)
    }

    /// Takes the worker, or has `waiter` raised when it is free.
    fn take(&self, waiter: Option<&Arc<Signal>>) -> Option<Holding<'_>> {
        let mut waiters = self.waiters.lock();
        if !self.taken.swap(true, SeqCst) {
            return Some(Holding(self));
        }
        waiters.retain(|other| {
            Arc::strong_count(other) > 1 && waiter.is_none_or(|waiter| !Arc::ptr_eq(other, waiter))
        });
        waiters.extend(waiter.cloned());
        None
    }
}

impl Drop for Holding<'_> {
    fn drop(&mut self) {
        let mut waiters = self.0.waiters.lock();
        self.0.taken.store(false, SeqCst);
        for waiter in waiters.drain(..) {
            waiter.raise();
        }
    }
}

/// Drops a future that has ended or panicked, while its destructors can still use the runtime.
struct DropFuture<'a, F>(Pin<&'a mut Option<F>>);

impl<F> Drop for DropFuture<'_, F> {
    fn drop(&mut self) {
        self.0.set(None);
    }
}

impl Executor {
    /// Blocks on a future. With `drives`, runs the worker of a current-thread runtime meanwhile.
    #[track_caller]
    pub(crate) fn block_on<F: Future>(
        self: &Arc<Self>,
        mut future: Pin<&mut Option<F>>,
        drives: bool,
    ) -> F::Output {
        let drives = drives && !self.config.multi_thread;
        let _entered = context::enter(if drives {
            Entered::Pinned
        } else {
            Entered::Movable
        });
        crate::threads::census::enlist();
        let mut output = None;
        #[cfg(tokio_unstable)]
        let span =
            Info::new(Location::caller()).span(crate::raw::probe::Kind::BlockOn, size_of::<F>());
        self.block_until(drives, &mut |cx| {
            #[cfg(tokio_unstable)]
            let _span = span.enter();
            let mut polled = DropFuture(future.as_mut());
            let pending = polled.0.as_mut().as_pin_mut();
            let Poll::Ready(ready) = pending.expect("it is dropped last").poll(cx) else {
                std::mem::forget(polled);
                return Poll::Pending;
            };
            output = Some(ready);
            Poll::Ready(())
        });
        output.expect("`block_until` returns once the future is ready")
    }

    #[track_caller]
    fn block_until(
        self: &Arc<Self>,
        drives: bool,
        poll: &mut dyn FnMut(&mut Context<'_>) -> Poll<()>,
    ) {
        let location = Location::caller();
        let run = || {
            let take_worker =
                |waiter: Option<&_>| drives.then(|| self.worker_turn.take(waiter)).flatten();
            if let Some(_holding) = take_worker(None) {
                return self.drive(poll, location);
            }
            let signal = Arc::new(Signal::new(None));
            let waker = Waker::from(Arc::clone(&signal));
            loop {
                if let Some(_holding) = take_worker(Some(&signal)) {
                    return self.drive(poll, location);
                }
                let mut is_ready = false;
                self.run_polls(|| {
                    let _scope = Scope::root();
                    let _counted = aside::count(("block_on", location), current::id());
                    is_ready = poll(&mut Context::from_waker(&waker)).is_ready();
                    false
                });
                if is_ready {
                    return;
                }
                while !signal.lower() {
                    signal.park(None);
                }
            }
        };
        self.in_context(|| crate::driver::run_loop(self.driver(), run));
    }

    fn drive(
        self: &Arc<Self>,
        poll: &mut dyn FnMut(&mut Context<'_>) -> Poll<()>,
        location: &'static Location<'static>,
    ) {
        // A driver that refuses this thread must panic now: later, the proxy would be lost.
        self.run_polls(|| false);
        if (self.config.on_stall.is_some() || self.is_observed()) && !self.clock.is_paused() {
            // Without it, stalls are reported when they end.
            let _ = self.start_watchdog();
            self.watchdog.note_activity();
        }
        self.lease(0, |lease| {
            lease.acquire();
            let proxy = lease.start_proxy(Info::named(location, "block_on"));
            let mut root = Root {
                lease,
                poll,
                id: proxy.info().id,
                proxy,
                ended: None,
                waiting: None,
            };
            // As in tokio, the future is polled before any timer fires.
            lease.poll_batch(&mut root);
            while root.ended.is_none() {
                #[cfg(tokio_unstable)]
                if self.has_unhandled_panic() {
                    drop(root);
                    self.fail(lease);
                }
                root.step();
            }
            if let Some(Err(panic)) = root.ended.take() {
                drop(root);
                resume_unwind(panic);
            }
        });
    }
}

/// The future of the `block_on` that runs the worker.
struct Root<'a> {
    lease: &'a Lease,
    poll: &'a mut dyn FnMut(&mut Context<'_>) -> Poll<()>,
    id: Id,
    proxy: TaskRef,
    ended: Option<Result<(), Box<dyn Any + Send>>>,
    waiting: Option<Wait>,
}

/// A yield of the future, in which the other tasks go first.
struct Wait {
    proxy: Runnable,
    /// The polls to wait for, once the runnable tasks have been counted.
    length: Option<usize>,
    polls: usize,
    /// The polls that ended in a yield. Those tasks are runnable, but have had their turn.
    yields: usize,
    outruns_timers: bool,
}

impl Wait {
    fn needs_counting(&self) -> bool {
        self.length.is_none_or(|length| self.polls >= length)
    }

    /// Extends the wait to the tasks that are still to have a turn, and returns whether any is.
    fn count(&mut self, lease: &Lease) -> bool {
        let most = match self.length {
            None => MOST_POLLS_BEHIND,
            Some(_) => LONGEST_CHAIN,
        };
        let wanted = self.polls + lease.runnable().saturating_sub(self.yields);
        self.polls < *self.length.insert(wanted.min(most))
    }
}

impl Root<'_> {
    fn step(&mut self) {
        let lease = self.lease;
        match &self.waiting {
            Some(wait) if wait.outruns_timers => {}
            wait => lease.maintain(wait.as_ref().is_some_and(|wait| wait.length.is_none())),
        }
        if let Some(wait) = self.waiting.as_mut().filter(|wait| wait.needs_counting()) {
            let outruns_timers = wait.outruns_timers;
            if !wait.count(lease) && self.rejoin() && outruns_timers {
                lease.maintain(true);
            }
        }
        if lease.poll_batch(self) == Batch::Empty && self.ended.is_none() && !self.rejoin() {
            lease.rest();
        }
    }

    /// Queues the proxy if it is waiting, and returns whether it was.
    fn rejoin(&mut self) -> bool {
        let wait = self.waiting.take();
        wait.map(|wait| self.lease.return_proxy(wait.proxy))
            .is_some()
    }

    #[inline(never)]
    fn poll_future(&mut self, proxy: Loan, scope: &Scope) -> Receipt {
        self.lease.outruns_timers.set(false);
        proxy.poll_as_proxy(scope, |cx| {
            self.ended = match catch_unwind(AssertUnwindSafe(|| (self.poll)(cx))) {
                Ok(Poll::Pending) => None,
                Ok(Poll::Ready(())) => Some(Ok(())),
                Err(panic) => Some(Err(panic)),
            };
            self.ended.is_some()
        })
    }
}

impl Poller for Root<'_> {
    #[inline(always)]
    fn poll(&mut self, loan: Loan, scope: &Scope) -> Receipt {
        if loan.task() == self.id {
            return self.poll_future(loan, scope);
        }
        let receipt = loan.poll(scope);
        if let Some(wait) = &mut self.waiting {
            wait.polls += 1;
            wait.yields += usize::from(receipt.has_yielded());
        }
        receipt
    }

    #[inline]
    fn wants_control(&self) -> bool {
        #[cfg(tokio_unstable)]
        if self.lease.workers.has_unhandled_panic() {
            return true;
        }
        self.ended.is_some() || self.waiting.as_ref().is_some_and(Wait::needs_counting)
    }

    #[inline]
    fn holds_back(&self, task: &Runnable) -> bool {
        task.info().id == self.id
    }

    fn keep(&mut self, proxy: Runnable) {
        self.waiting = Some(Wait {
            proxy,
            length: None,
            polls: 0,
            yields: 0,
            outruns_timers: self.lease.outruns_timers.get(),
        });
    }
}

impl Drop for Root<'_> {
    /// After a panic in a hook or a waker, leaves the proxy for the next `block_on` to clear away.
    fn drop(&mut self) {
        self.rejoin();
        self.lease.end_proxy(&self.proxy);
    }
}
