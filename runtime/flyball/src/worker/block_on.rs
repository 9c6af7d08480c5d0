//! Running a future to completion on the calling thread.
//!
//! On a current-thread runtime the caller also runs the worker. Its future then takes its turns
//! through a *proxy*: an empty task that lends the future its waker, budget and place in the
//! queue.

use std::any::Any;
use std::panic::{AssertUnwindSafe, Location, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::task::{Context, Poll, Waker};

use flyball_control::scheduler::{Entry, Group, Outcome, Task};

use super::Shared;
use super::context::{self, Entered};

use super::run::{Batch, Poller};
use super::seat::{Activity, Seat};
use super::stats::Polling;
use crate::raw::current::Scope;
use crate::raw::{self, Extra, Id, Info, Polled, Runnable, TaskRef};
use crate::signal::Signal;
use crate::sync::{AtomicBool, Mutex};

/// When the future yields, it waits for as many polls as there are runnable tasks, so that each
/// has had one, as programs written for tokio expect. This bounds that wait.
const MOST_POLLS_BEHIND: usize = 1024;

/// Which of the threads in `block_on` runs a current-thread runtime's worker.
pub(super) struct Driving {
    taken: AtomicBool,
    waiters: Mutex<Vec<Arc<Signal>>>,
    proxies: std::sync::atomic::AtomicUsize,
}

struct Wheel<'a>(&'a Driving);

impl Driving {
    pub(super) fn new() -> Self {
        Self {
            taken: AtomicBool::new(false),
            waiters: Mutex::new(Vec::new()),
            proxies: 0.into(),
        }
    }

    pub(super) fn is_taken(&self) -> bool {
        self.taken.load(SeqCst)
    }

    /// The number of registered tasks that are only proxies.
    pub(super) fn proxies(&self) -> usize {
        self.proxies.load(Relaxed)
    }

    /// Takes the worker, or has `waiter` raised when it is free.
    fn take(&self, waiter: Option<&Arc<Signal>>) -> Option<Wheel<'_>> {
        let mut waiters = self.waiters.lock();
        if !self.taken.swap(true, SeqCst) {
            return Some(Wheel(self));
        }
        waiters.retain(|other| {
            Arc::strong_count(other) > 1 && waiter.is_none_or(|waiter| !Arc::ptr_eq(other, waiter))
        });
        waiters.extend(waiter.cloned());
        None
    }
}

impl Drop for Wheel<'_> {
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

impl Shared {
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
        let mut output = None;
        self.block_until(drives, &mut |cx| {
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
            if drives && let Some(_wheel) = self.driving.take(None) {
                return self.drive(poll, location);
            }
            let signal = Arc::new(Signal::new(None));
            let waker = Waker::from(Arc::clone(&signal));
            loop {
                if drives && let Some(_wheel) = self.driving.take(Some(&signal)) {
                    return self.drive(poll, location);
                }
                let mut is_ready = false;
                self.run_polls(|| {
                    let _scope = Scope::root();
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
        // Without the monitor, only stall reports are lost.
        if !self.clock.is_paused()
            && let Err(error) = self.start_monitor()
        {
            tracing::debug!(%error, "could not start the thread that reports stalls");
        }
        self.monitor.note_activity();
        let seat = Rc::new(Seat::new(self, 0, 0));
        let _seated = context::set_seat(Some(Rc::clone(&seat)));

        let extra = Extra {
            name: Some("block_on".into()),
            ..Extra::default()
        };
        let info = Info {
            extra: Some(Box::new(extra)),
            ..Info::new(location)
        };
        let (mut proxy, reference, _) = raw::allocate(std::future::pending::<()>(), info);
        let mut root = Root {
            seat: &seat,
            poll,
            id: proxy.info().id,
            proxy: reference.clone(),
            ended: None,
            waiting: None,
            has_just_yielded: false,
            polls_behind: 0,
        };
        self.driving.proxies.fetch_add(1, Relaxed);
        self.workers[0]
            .core
            .lock()
            .register(self, &mut proxy, reference, None);

        root.poll_first(proxy);
        while root.ended.is_none() {
            root.step();
        }
        if let Some(Err(panic)) = root.ended.take() {
            drop(root);
            resume_unwind(panic);
        }
    }
}

/// The future of the `block_on` that runs the worker.
struct Root<'a> {
    seat: &'a Seat,
    poll: &'a mut dyn FnMut(&mut Context<'_>) -> Poll<()>,
    id: Id,
    proxy: TaskRef,
    ended: Option<Result<(), Box<dyn Any + Send>>>,
    /// The proxy, while it lets the other tasks go first.
    waiting: Option<Runnable>,
    has_just_yielded: bool,
    polls_behind: usize,
}

impl Root<'_> {
    /// Polls the future ahead of the queue, as tokio does. That poll is mostly the program's
    /// start-up, so it leaves no debt.
    fn poll_first(&mut self, mut proxy: Runnable) {
        let seat = self.seat;
        let since = seat.now.get();
        seat.worker().core.lock().polling = Some(Polling {
            task: self.id,
            placement: *proxy.placement(),
            since,
        });
        seat.slot_end
            .set(Some(since.saturating_add(seat.shared.round())));
        seat.activity.set(Activity::Polling);
        let mut polled = Polled::Blocked;
        seat.shared.run_polls(|| {
            polled = self.poll(&mut proxy);
            false
        });
        seat.activity.set(Activity::Chores);

        let mut ended = seat.stop_timing(proxy, polled);
        let mut core = seat.worker().core.lock();
        core.polling = None;
        core.record(&mut ended.task, ended.used, ended.now);
        if let Some(lane) = core.scheduler.group(ended.task.lane()) {
            lane.note_poll(ended.used);
        }
        if ended.outcome == Outcome::Yielded {
            self.keep(ended.task);
        } else {
            core.settle(ended.task, ended.outcome, ended.now);
        }
    }

    fn step(&mut self) {
        let seat = self.seat;
        let has_just_yielded = std::mem::take(&mut self.has_just_yielded);
        seat.do_chores(has_just_yielded);
        if has_just_yielded {
            let mut core = seat.worker().core.lock();
            seat.shared.open_inbox(0, &mut core, seat.now.get());
            self.polls_behind = core.scheduler.runnable().min(MOST_POLLS_BEHIND);
        }
        if self.polls_behind == 0 {
            self.rejoin();
        }
        if seat.poll_batch(self) == Batch::Empty && self.ended.is_none() && !self.rejoin() {
            seat.rest();
        }
    }

    /// Queues the proxy if it is waiting, and returns whether it was.
    fn rejoin(&mut self) -> bool {
        let Some(proxy) = self.waiting.take() else {
            return false;
        };
        self.polls_behind = 0;
        self.seat
            .worker()
            .core
            .lock()
            .scheduler
            .push(proxy, Entry::Woken, self.seat.now.get());
        true
    }

    #[inline(never)]
    fn poll_future(&mut self, proxy: &mut Runnable) -> Polled {
        proxy.poll_proxy(|cx| {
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
    fn poll(&mut self, task: &mut Runnable) -> Polled {
        if task.info().id == self.id {
            return self.poll_future(task);
        }
        self.polls_behind = self.polls_behind.saturating_sub(1);
        task.poll()
    }

    #[inline(always)]
    fn wants_control(&self) -> bool {
        self.ended.is_some() || self.waiting.is_some() && self.polls_behind == 0
    }

    #[inline(always)]
    fn holds_back(&self, task: &Runnable) -> bool {
        task.info().id == self.id
    }

    fn keep(&mut self, proxy: Runnable) {
        self.waiting = Some(proxy);
        self.has_just_yielded = true;
    }
}

impl Drop for Root<'_> {
    /// After a panic in a hook or a waker, leaves the proxy for the next `block_on` to clear away.
    fn drop(&mut self) {
        self.rejoin();
        self.proxy.abort();
        self.seat.shared.driving.proxies.fetch_sub(1, Relaxed);
    }
}
