//! A thread's hold on a worker, and what a poll can ask of it.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use flyball_control::tuning::SLICE;
use flyball_control::{Nanos, nanos};

use super::decisions::Lingering;
use super::holder::Holder;
use super::state::State;
use super::{Preemption, Stall, Worker, Workers, context};
use crate::raw::{DEFAULT_GROUP, DeadlineStats, Id, Recycling, contain_panic};
use crate::sys::clock::{Clock, Stopwatch};
use crate::sys::poll_thread::{PollThread, Registration, Times};
use crate::sys::sync::SpinGuard;
use crate::threads::Hook;
use crate::timers::Timers;

/// What the thread of a worker is doing, as far as a wake or a spawn on it needs to know.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Activity {
    Polling,
    /// Firing timers, turning the driver or calling a hook. It looks at its queue afterwards.
    Maintaining,
    /// Waiting in the driver, which a wake must end.
    Parked,
    /// In a user's policy, under a worker's lock.
    InPolicy,
}

pub(crate) struct Lease {
    pub(crate) workers: Arc<Workers>,
    pub(crate) index: usize,
    pub(super) worker: Arc<Worker>,
    pub(super) thread: Arc<PollThread>,
    clock: Arc<Clock>,
    /// The thread holds the worker while that has this generation.
    generation: Cell<u64>,
    stopwatch: Cell<Stopwatch>,
    /// The last reading. In a poll, that is its start.
    pub(super) now: Cell<Nanos>,
    pub(super) activity: Cell<Activity>,
    /// The group of the task that is being polled.
    pub(super) group: Cell<u32>,
    /// When that task should give way. The first checkpoint of the poll finds it out.
    pub(super) slot_end: Cell<Option<Nanos>>,
    /// Whether it has stopped at a checkpoint.
    pub(super) interrupted: Cell<bool>,
    /// Whether it has done so or set a timer that is the first due, so that it is not relayed.
    pub(super) is_eventful: Cell<bool>,
    /// Whether a `block_on` that now yields is to resume ahead of the timers that are due.
    pub(crate) outruns_timers: Cell<bool>,
    /// Whether the task's last poll was long, so that what it wakes is better run elsewhere.
    pub(super) expects_long_poll: Cell<bool>,
    /// The part of its poll that went to the tasks of a `LocalSet`, which report it as theirs.
    pub(super) guest_time: Cell<Nanos>,
    /// When the worker next looks at I/O.
    pub(super) next_turn: Cell<Nanos>,
    /// Whether every task of the latest batch has left the queue.
    pub(super) is_draining: Cell<bool>,
    /// When that batch began.
    pub(super) last_batch: Cell<Nanos>,
    /// The time that the thread has been parked since then.
    pub(super) parked_time: Cell<Nanos>,
    pub(super) lingering: Cell<Lingering>,
    /// A poll of this length is priced by its CPU time, and may be a stall.
    pub(super) priced_from: Nanos,
    /// The thread's clocks at the end of the last such poll.
    pub(super) reading: Cell<Times>,
    pub(super) next_baseline: Cell<Nanos>,
    /// When it has asked the watchdog to look at its poll.
    pub(super) wanted_look: Cell<Option<Nanos>>,
    /// Whether this is the worker's home thread.
    pub(super) is_home: Cell<bool>,
    /// Whether a peer ended its last park, to have it look for work.
    pub(super) was_asked: Cell<bool>,
    /// A stall of that batch that no watchdog saw.
    pub(super) unreported: Cell<Option<Box<Stall>>>,
    _registration: Registration,
    _recycling: Recycling,
}

impl Workers {
    /// Calls `body` with a lease for this thread, which does not hold the worker yet.
    pub(crate) fn lease<R>(self: &Arc<Self>, index: usize, body: impl FnOnce(&Lease) -> R) -> R {
        let stopwatch = self.clock.stopwatch();
        let is_preemptible = self.config.preemption != Preemption::Off;
        let (thread, _registration) = PollThread::current(&self.pulses, is_preemptible);
        let lease = Rc::new(Lease {
            workers: Arc::clone(self),
            index,
            worker: Arc::clone(&self.all[index]),
            thread,
            clock: Arc::clone(&self.clock),
            generation: Cell::new(u64::MAX),
            stopwatch: Cell::new(stopwatch),
            now: Cell::new(stopwatch.set_at()),
            activity: Cell::new(Activity::Maintaining),
            group: Cell::new(DEFAULT_GROUP),
            slot_end: Cell::new(None),
            interrupted: Cell::new(false),
            is_eventful: Cell::new(false),
            outruns_timers: Cell::new(false),
            expects_long_poll: Cell::new(false),
            guest_time: Cell::new(0),
            next_turn: Cell::new(0),
            is_draining: Cell::new(false),
            last_batch: Cell::new(0),
            parked_time: Cell::new(0),
            lingering: Cell::default(),
            priced_from: SLICE.min(nanos(self.config.stall_threshold)),
            reading: Cell::default(),
            next_baseline: Cell::new(0),
            wanted_look: Cell::new(None),
            is_home: Cell::new(false),
            was_asked: Cell::new(false),
            unreported: Cell::new(None),
            _registration,
            _recycling: Recycling::start(),
        });
        let _current = context::set_lease(Some(Rc::clone(&lease)));
        body(&lease)
    }
}

impl Lease {
    /// Takes a worker that no other thread is running.
    pub(crate) fn acquire(&self) {
        self.begin_tenure(&mut self.worker.lock());
    }

    pub(super) fn begin_tenure(&self, state: &mut State) {
        debug_assert!(state.running.is_none() && state.overseen.is_none());
        self.generation.set(self.worker.end_tenure());
        state.holder = Some(Holder {
            thread: Arc::clone(&self.thread),
            baseline: Times::default(),
        });
        self.next_baseline.set(0);
        #[cfg(tokio_unstable)]
        state.tally.thread.replace(std::thread::current().id());
    }

    /// Exact under the worker's lock. Without it, the answer may be stale.
    #[inline]
    pub(super) fn is_valid(&self) -> bool {
        self.worker.generation.load(Relaxed) == self.generation.get()
    }

    /// Locks the worker, if this thread holds it.
    #[inline]
    pub(super) fn lock(&self) -> Option<SpinGuard<'_, State>> {
        Some(self.worker.lock()).filter(|_| self.is_valid())
    }

    /// Whether the thread is in a task, and not in a hook or the driver.
    #[inline]
    pub(crate) fn is_polling(&self) -> bool {
        self.activity.get() == Activity::Polling
    }

    /// When the current poll began, if the worker will look at `timers` after it with no signal.
    #[inline]
    pub(crate) fn polling_since(&self, timers: &Arc<Timers>) -> Option<Nanos> {
        let is_own = Arc::ptr_eq(&self.worker.timers, timers);
        (is_own && self.is_polling() && self.is_valid()).then(|| self.now.get())
    }

    /// Notes that `timers` has a new first one, and returns whether that needs no signal.
    pub(crate) fn notes_first_timer(&self, timers: &Arc<Timers>) -> bool {
        self.is_eventful.set(true);
        self.polling_since(timers).is_some()
    }

    #[inline]
    pub(super) fn read_clock(&self) -> Nanos {
        self.clock.read(self.stopwatch.get())
    }

    pub(crate) fn set_stopwatch(&self) -> Nanos {
        self.stopwatch.set(self.clock.stopwatch());
        self.stopwatch.get().set_at()
    }

    /// Sets the stopwatch, and returns the exact time.
    pub(super) fn synchronise(&self) -> Nanos {
        self.now.set(self.set_stopwatch());
        self.now.get()
    }

    /// Leaves `time` out of the running poll.
    pub(crate) fn excuse(&self, time: Nanos) {
        if let Some(running) = self
            .lock()
            .as_mut()
            .and_then(|state| state.running.as_mut())
        {
            running.since = running.since.saturating_add(time);
        }
    }

    pub(crate) fn note_guests(&self, time: Nanos) {
        self.guest_time.set(self.guest_time.get() + time);
        self.is_eventful.set(true);
    }

    /// Returns whether the running task should give way now, and notes it if so.
    #[inline]
    pub(crate) fn interrupt_if_due(&self) -> bool {
        let slot_end = self.slot_end.get().unwrap_or_else(|| self.find_slot_end());
        let due = slot_end.min(self.worker.timers.not_before());
        let interrupt =
            self.read_clock() >= due || self.worker.signal.is_raised() || !self.is_valid();
        self.interrupted.set(interrupt);
        self.is_eventful.set(self.is_eventful.get() | interrupt);
        interrupt
    }

    fn find_slot_end(&self) -> Nanos {
        let Some(mut state) = self.is_valid().then(|| self.lock()).flatten() else {
            return 0;
        };
        let since = self.now.get();
        let mut end = state.scheduler.slot_end(since);
        if self.workers.driver().is_some() {
            end = end.min(self.next_turn.get());
        }
        state.slot = (since, end.saturating_sub(since).min(self.workers.round()));
        self.slot_end.set(Some(end));
        end
    }

    /// The group that a task spawned on this thread inherits.
    #[inline]
    pub(super) fn group(&self) -> u32 {
        match self.activity.get() {
            Activity::Polling => self.group.get(),
            _ => DEFAULT_GROUP,
        }
    }

    /// The task that this thread is polling, if it still holds the worker.
    pub(crate) fn task(&self) -> Option<Id> {
        Some(self.lock()?.running.as_ref()?.task.info().id)
    }

    /// Counts a periodic job for the group of the task that is being polled.
    pub(crate) fn note_job(&self, job: DeadlineStats) {
        if let Some(queue) = self.worker.lock().scheduler.group(self.group() as usize) {
            queue.totals.deadlines.add(job);
        }
    }

    /// Runs user code outside a task. Its panic goes to the caller of `block_on` if the worker
    /// has one, and otherwise no further.
    pub(super) fn guarded(&self, body: impl FnOnce()) {
        if self.workers.config.multi_thread {
            contain_panic(body);
        } else {
            body();
        }
    }

    pub(super) fn call_hook(&self, hook: Option<&Hook>) {
        if let Some(hook) = hook {
            self.guarded(|| hook());
        }
    }
}

impl Worker {
    /// Under the lock, makes every lease invalid, and returns the generation of the next.
    pub(super) fn end_tenure(&self) -> u64 {
        let generation = self.generation.fetch_add(1, Relaxed) + 1;
        self.timers.change_owner();
        generation
    }
}
