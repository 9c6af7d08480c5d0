//! Polls that run on a thread which no longer holds their worker.
//!
//! The task of such a poll is in one of three places, and may change workers while it is queued:
//!
//! ```text
//!              slice ends                    found blocked
//!   Queued <---------------- Overseen ----------------------> Absent
//!      ^ |------------------>                                    |
//!      |        picked                                           |
//!      +---------------------------------------------------------+
//!                             found computing
//! ```
//!
//! Its thread is suspended only while it is queued. When the poll returns, the thread leaves a
//! receipt in the record, and whichever worker has the task ends the poll.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use flyball_control::Nanos;

use super::{Config, Preemption, Workers, context};
use crate::group::GroupSettings;
use crate::raw::{self, Info, Receipt, Runnable, TaskRef, review};
use crate::sys::poll_thread::{LockWait, PollThread};
use crate::sys::sync::{Mutex, MutexGuard};

/// A suspended poll whose task is aborted may run this long beyond any debt or limit, to end.
const ABORT_LOAN: Nanos = 100_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Place {
    Queued,
    Overseen,
    /// Outside the scheduler, and running freely, since this time.
    Absent(Nanos),
}

/// A reading of a thread's CPU clock and the wall clock, or the difference of two.
#[derive(Clone, Copy, Default)]
pub(super) struct Times {
    pub(super) cpu: Nanos,
    pub(super) wall: Nanos,
}

pub(super) struct Detached {
    pub(super) task: TaskRef,
    pub(super) thread: Arc<PollThread>,
    pub(super) began: Nanos,
    /// Whether it is inside `block_in_place`, or is a blocking job.
    pub(super) is_announced: AtomicBool,
    has_returned: AtomicBool,
    record: Mutex<Record>,
}

pub(super) struct Record {
    /// The worker that had it last.
    pub(super) worker: usize,
    pub(super) place: Place,
    /// Its time for reports, and how much of that no worker has counted yet.
    pub(super) ran: Nanos,
    pub(super) uncounted: Nanos,
    /// How long it has had the worker without using it.
    pub(super) unused: Nanos,
    /// The clocks as of the last measurement.
    pub(super) seen: Times,
    /// Where they stand while its time does not count.
    pub(super) frozen: Option<Times>,
    pub(super) is_reported: bool,
    is_hurried: bool,
    pub(super) lock_wait: Option<LockWait>,
    /// With whether it stopped at a checkpoint.
    pub(super) returned: Option<(Receipt, bool)>,
    /// Its task, once the runtime has closed.
    pub(super) orphan: Option<Runnable>,
}

impl Detached {
    /// For a poll that began when the clocks stood at `seen`.
    pub(super) fn new(
        task: TaskRef,
        thread: Arc<PollThread>,
        worker: usize,
        seen: Times,
    ) -> Arc<Self> {
        let record = Record {
            worker,
            place: Place::Overseen,
            ran: 0,
            uncounted: 0,
            unused: 0,
            seen,
            frozen: None,
            is_reported: false,
            is_hurried: false,
            lock_wait: None,
            returned: None,
            orphan: None,
        };
        Arc::new(Self {
            task,
            thread,
            began: seen.wall,
            is_announced: false.into(),
            has_returned: false.into(),
            record: Mutex::new(record),
        })
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Record> {
        self.record.lock()
    }

    pub(super) fn try_lock(&self) -> Option<MutexGuard<'_, Record>> {
        self.record.try_lock()
    }

    pub(super) fn read(&self, now: Nanos) -> Times {
        Times {
            cpu: self.thread.cpu_time(),
            wall: now,
        }
    }

    /// The time since the last measurement.
    pub(super) fn peek(&self, record: &Record, now: Nanos) -> Times {
        let reading = record.frozen.unwrap_or_else(|| self.read(now));
        Times {
            cpu: reading.cpu.saturating_sub(record.seen.cpu),
            wall: reading.wall.saturating_sub(record.seen.wall),
        }
    }

    /// As `peek`, and counts that time as measured.
    pub(super) fn measure(&self, record: &mut Record, now: Nanos) -> Times {
        let slice = self.peek(record, now);
        record.seen.cpu += slice.cpu;
        record.seen.wall += slice.wall;
        slice
    }

    /// Stops its thread, unless it has been picked since, or must not be stopped.
    pub(super) fn suspend(&self, record: &Record, workers: &Workers) {
        if record.place == Place::Queued && record.frozen.is_none() && !workers.is_closing() {
            self.thread.suspend();
        }
    }
}

impl Record {
    pub(super) fn add(&mut self, time: Nanos) {
        self.ran += time;
        self.uncounted += time;
    }
}

/// In the order in which they were detached, with their number.
pub(super) struct DetachedPolls(Mutex<Vec<Arc<Detached>>>, AtomicUsize);

impl DetachedPolls {
    pub(super) fn new() -> Self {
        Self(Mutex::new(Vec::new()), 0.into())
    }

    /// Whether one more poll may lose its worker. Those that have said that they block have a
    /// bound of their own, so they use up no relief.
    pub(super) fn has_room(&self, is_announced: bool, config: &Config) -> bool {
        let (announced, others) = self.count(|poll| poll.is_announced.load(Relaxed));
        let (most_announced, most_others) = (config.max_blocking_threads, config.max_spare_threads);
        // A poll may change its kind after it has been let in.
        config.multi_thread
            && announced + others < most_announced.saturating_add(most_others)
            && if is_announced {
                announced < most_announced
            } else {
                others < most_others
            }
    }

    /// Whether a group's suspended polls have taken so many threads that it should start no more
    /// long ones: three for each that is left.
    pub(super) fn is_crowded_by(&self, group: u32, config: &Config) -> bool {
        let (_, others) = self.count(|poll| poll.is_announced.load(Relaxed));
        let is_own = |poll: &Detached| {
            let is_computing = || {
                poll.try_lock()
                    .is_none_or(|it| !matches!(it.place, Place::Absent(_)))
            };
            poll.task.info().group() == group && !poll.is_announced.load(Relaxed) && is_computing()
        };
        let left = config.max_spare_threads.saturating_sub(others);
        self.count(is_own).0 > left.saturating_mul(3)
    }

    /// Whether a poll waits for its next slice. It is a hint.
    pub(super) fn any_queued(&self) -> bool {
        let is_queued =
            |poll: &Detached| poll.try_lock().is_some_and(|it| it.place == Place::Queued);
        self.count(is_queued).0 > 0
    }

    pub(super) fn announced(&self) -> usize {
        self.count(|poll| poll.is_announced.load(Relaxed)).0
    }

    /// Whether any group could be crowding. It is a hint.
    #[inline]
    pub(super) fn is_filling(&self, config: &Config) -> bool {
        self.1.load(Relaxed) > config.max_spare_threads / 2
    }

    /// How many of the polls that are under way are of a kind, and how many are not.
    fn count(&self, is_of_kind: impl Fn(&Detached) -> bool) -> (usize, usize) {
        let polls = self.0.lock();
        let under_way = polls.iter().filter(|poll| !poll.has_returned.load(Relaxed));
        under_way.fold((0, 0), |(yes, no), poll| {
            if is_of_kind(poll) {
                (yes + 1, no)
            } else {
                (yes, no + 1)
            }
        })
    }

    pub(super) fn insert(&self, poll: &Arc<Detached>) {
        self.1.fetch_add(1, Relaxed);
        self.0.lock().push(Arc::clone(poll));
    }

    pub(super) fn remove(&self, poll: &Arc<Detached>) {
        self.1.fetch_sub(1, Relaxed);
        self.0.lock().retain(|other| !Arc::ptr_eq(other, poll));
    }

    pub(super) fn all(&self) -> Vec<Arc<Detached>> {
        self.0.lock().clone()
    }

    fn latest(&self, is_wanted: impl Fn(&&Arc<Detached>) -> bool) -> Arc<Detached> {
        let polls = self.0.lock();
        Arc::clone(
            polls
                .iter()
                .rfind(is_wanted)
                .expect("a detached poll is listed until it ends"),
        )
    }

    pub(super) fn of_task(&self, task: &Runnable) -> Arc<Detached> {
        self.latest(|poll| poll.task.info().id == task.info().id)
    }

    /// The poll that a thread is in, after it has lost its worker.
    pub(super) fn of_thread(&self, thread: &Arc<PollThread>) -> Arc<Detached> {
        self.latest(|poll| Arc::ptr_eq(&poll.thread, thread))
    }

    /// The time of a task's detached poll, if it is in one.
    pub(super) fn time_so_far(&self, task: &Runnable) -> Nanos {
        if task.is_detached() {
            self.of_task(task).lock().ran
        } else {
            0
        }
    }

    /// Has the suspended threads look whether they may borrow time.
    pub(super) fn rouse_all(&self) {
        self.0.lock().iter().for_each(|poll| poll.thread.rouse());
    }

    /// Call once the runtime is closing, so that none is suspended again.
    pub(super) fn release_all(&self) {
        for poll in self.all() {
            let _record = poll.lock();
            poll.thread.release();
        }
    }

    pub(super) fn hurry_aborted(&self, now: Nanos) {
        for poll in self.all().iter().filter(|poll| poll.task.is_cancelled()) {
            let mut record = poll.lock();
            if record.returned.is_none() && !std::mem::replace(&mut record.is_hurried, true) {
                poll.thread.lend_until(now + ABORT_LOAN);
                poll.thread.rouse();
            }
        }
    }
}

impl Workers {
    /// Called by a thread whose detached poll has returned.
    #[cold]
    pub(super) fn come_back(&self, thread: &Arc<PollThread>, receipt: Receipt, interrupted: bool) {
        let poll = self.detached.of_thread(thread);
        let mut record = poll.lock();
        thread.resume();
        thread.lend_until(0);
        (record.frozen, record.lock_wait) = (Some(poll.read(self.clock.now())), None);
        poll.has_returned.store(true, Relaxed);
        receipt.announce();
        record.returned = Some((receipt, interrupted));
        let (worker, place, orphan) = (record.worker, record.place, record.orphan.take());
        drop(record);
        if let Some(task) = orphan {
            return self.discard(task);
        }
        if place == Place::Queued {
            review::request();
        }
        self.all[worker].bring_news();
        if self.clock.is_paused() {
            thread.simulated.end_turn();
        }
    }

    /// Whether blocking jobs and `block_in_place` take turns as polls do.
    pub(crate) fn governs_blocking(&self) -> bool {
        self.config.preemption == Preemption::All && self.can_govern_jobs()
    }

    pub(crate) fn can_govern_jobs(&self) -> bool {
        self.preempts() && !self.clock.is_paused()
    }

    /// Runs a blocking job on this thread, as the detached poll of a new task in `group`.
    pub(crate) fn govern(
        self: &Arc<Self>,
        info: Info,
        group: &Arc<GroupSettings>,
        job: &mut dyn FnMut(),
    ) {
        let (thread, _registration) = PollThread::current(&self.pulses, true);
        if !self.prepare(&thread) {
            return job();
        }
        info.set_group(group.index);
        let (task, reference, _) = raw::allocate(raw::StandIn, info);
        let Ok((task, loan)) = task.lend() else {
            unreachable!("a new task is in no poll");
        };
        let seen = Times {
            cpu: thread.cpu_time(),
            wall: self.clock.now(),
        };
        let poll = Detached::new(reference.clone(), Arc::clone(&thread), self.nearest(), seen);
        poll.is_announced.store(true, Relaxed);
        poll.lock().place = Place::Queued;
        thread.hold();
        self.detached.insert(&poll);
        self.proxies.fetch_add(1, Relaxed);
        self.cancels.note_blocked();
        if let Some(refused) = self.submit(task.detach(), reference, Some(group)) {
            self.discard(refused);
        }
        thread.wait_for_turn();
        let receipt = loan.poll_as_proxy(&crate::raw::current::Scope::save(), |_| {
            context::in_group(self, group.index, job);
            true
        });
        self.cancels.note_unblocked();
        self.come_back(&thread, receipt, false);
        self.proxies.fetch_sub(1, Relaxed);
    }

    /// Gets ready to suspend a thread. If that cannot work, the runtime gives preemption up.
    pub(super) fn prepare(&self, thread: &PollThread) -> bool {
        if self.preempts() {
            if let Err(cause) = thread.prepare() {
                self.preemption_failure.get_or_init(|| cause);
            }
        }
        self.preempts()
    }
}
