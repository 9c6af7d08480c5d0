//! Polls that run on a thread which no longer holds their worker.
//!
//! The task of such a poll is in one of three places. Unless the poll is governed, it is *absent*
//! from start to end. One that is governed may change workers while it is queued:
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
//! receipt in the record, and whoever then has the task ends the poll.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use flyball_control::Nanos;
use flyball_control::scheduler::Task;

use super::decisions::{Forecast, endless_after};
use super::{Config, Lease, Preemption, Workers, context};
use crate::group::GroupSettings;
use crate::raw::{self, DEFAULT_WEIGHT, Info, Receipt, Runnable, TaskRef, review};
use crate::sys::poll_thread::{LockWait, PollThread, Times, Wait};
use crate::sys::sync::{Mutex, MutexGuard};

/// A suspended poll whose task is aborted may run this long beyond any debt or limit, to end.
const ABORT_LOAN: Nanos = 100_000_000;

/// Suspended polls may take this much of their group's limit as breaths. The rest pays off its debt.
const BREATHING: f64 = 0.8;

/// For each worker, a group may have this many polls half done. More would all end late, and hold
/// their memory and descriptors meanwhile. One more may start if it could well be short.
const MOST_UNFINISHED: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Place {
    Queued,
    Overseen,
    /// Outside the scheduler, and running freely, since this time.
    Absent(Nanos),
}

/// A task whose poll runs freely beside its worker.
pub(super) struct Absent {
    pub(super) task: Runnable,
    pub(super) poll: Arc<Detached>,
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
    /// Its CPU time as of the last measurement.
    pub(super) cpu: Nanos,
    /// If it lost the worker by computing, its CPU time then.
    pub(super) surprise: Option<Nanos>,
    /// Whether its site has been told that it is long.
    pub(super) has_taught: bool,
    /// The clocks at the watchdog's last look, and since when it has waited for what.
    pub(super) observed: Times,
    pub(super) idle: Option<(Nanos, Wait)>,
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
        place: Place,
        seen: Times,
    ) -> Arc<Self> {
        let record = Record {
            worker,
            place,
            ran: 0,
            uncounted: 0,
            cpu: 0,
            surprise: None,
            has_taught: false,
            observed: seen,
            idle: None,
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

    pub(super) fn is_announced(&self) -> bool {
        self.is_announced.load(Relaxed)
    }

    /// If so, the record has the receipt.
    pub(super) fn has_returned(&self) -> bool {
        self.has_returned.load(Relaxed)
    }

    /// Stops its thread, unless it has been picked since, or must not be stopped.
    pub(super) fn suspend(&self, record: &Record, workers: &Workers) {
        if record.place == Place::Queued && record.frozen.is_none() && !workers.is_closing() {
            // The signal may then find the thread in a call. That is worth it for a deadline, and
            // where a crowd of blocking jobs would each run on to a tick.
            let is_urgent = workers.claims.has_deadlines(workers.clock.now())
                || self.is_announced() && workers.governs_blocking();
            (self.thread).suspend(is_urgent, workers.breathing_share(self.task.info().group()));
        }
    }
}

impl Record {
    /// The time from the last measurement to `reading`.
    pub(super) fn peek(&self, reading: Times) -> Times {
        self.frozen.unwrap_or(reading).since(self.seen)
    }

    /// As `peek`, and counts that time as measured.
    pub(super) fn measure(&mut self, reading: Times) -> Times {
        let slice = self.peek(reading);
        self.seen.cpu = self.frozen.unwrap_or(reading).cpu;
        self.seen.wall += slice.wall;
        self.cpu += slice.cpu;
        slice
    }

    pub(super) fn restart_observation(&mut self, reading: Times) {
        (self.observed, self.idle) = (reading, None);
    }

    pub(super) fn add(&mut self, time: Nanos) {
        self.ran += time;
        self.uncounted += time;
    }
}

pub(super) struct DetachedPolls {
    /// In the order in which they were detached.
    polls: Mutex<Vec<Arc<Detached>>>,
    len: AtomicUsize,
    workers: usize,
}

impl DetachedPolls {
    pub(super) fn new(workers: usize) -> Self {
        Self {
            polls: Mutex::new(Vec::new()),
            len: 0.into(),
            workers,
        }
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

    /// Whether a governed task may begin a poll that could be suspended, and keep a thread.
    pub(super) fn admits(&self, task: &Runnable, forecast: Forecast, config: &Config) -> bool {
        if forecast == Forecast::Short || task.is_periodic() {
            return true;
        }
        let polls = self.polls.lock();
        let (mut all, mut own, mut endless) = (0, 0, 0);
        for poll in polls
            .iter()
            .filter(|it| !it.has_returned() && !it.is_announced())
        {
            all += 1;
            if poll.task.info().group() == task.info().group() {
                let record = poll.try_lock().map(|it| (it.place, it.cpu));
                let (place, cpu) = record.unwrap_or((Place::Queued, 0));
                own += usize::from(!matches!(place, Place::Absent(_)));
                endless += usize::from(cpu >= endless_after(endless / self.workers));
            }
        }
        // The last quarter of the threads is kept for other groups' surprises, and for stalls.
        if all >= config.max_spare_threads - config.max_spare_threads / 4 {
            return own == 0 && forecast == Forecast::Unsure;
        }
        let most = (MOST_UNFINISHED + usize::from(forecast == Forecast::Unsure)) * self.workers;
        // A weight of its own is a claim against the others in its group.
        own < most + endless || task.info().weight != DEFAULT_WEIGHT
    }

    pub(super) fn are_all_announced(&self) -> bool {
        self.polls.lock().iter().all(|poll| poll.is_announced())
    }

    /// Whether there may be so many that a task must wait. It is a hint.
    #[inline]
    pub(super) fn is_filling(&self) -> bool {
        self.len.load(Relaxed) > MOST_UNFINISHED * self.workers
    }

    /// How many of the polls that are under way are of a kind, and how many are not.
    fn count(&self, is_of_kind: impl Fn(&Detached) -> bool) -> (usize, usize) {
        let polls = self.polls.lock();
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
        self.len.fetch_add(1, Relaxed);
        self.polls.lock().push(Arc::clone(poll));
    }

    pub(super) fn remove(&self, poll: &Arc<Detached>) {
        self.len.fetch_sub(1, Relaxed);
        self.polls.lock().retain(|other| !Arc::ptr_eq(other, poll));
    }

    pub(super) fn all(&self) -> Vec<Arc<Detached>> {
        self.polls.lock().clone()
    }

    fn latest(&self, is_wanted: impl Fn(&&Arc<Detached>) -> bool) -> Arc<Detached> {
        let polls = self.polls.lock();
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
    pub(super) fn time_so_far(&self, task: &Runnable, now: Nanos) -> Nanos {
        if !task.is_detached() {
            return 0;
        }
        let poll = self.of_task(task);
        let record = poll.lock();
        let is_absent = matches!(record.place, Place::Absent(_));
        record.ran + u64::from(is_absent) * now.saturating_sub(record.seen.wall)
    }

    /// Has the suspended threads look whether they may borrow time.
    pub(super) fn rouse_all(&self) {
        self.polls
            .lock()
            .iter()
            .for_each(|poll| poll.thread.rouse());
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

impl Lease {
    /// Called when a poll returns to find that its thread does not hold the worker.
    #[cold]
    pub(super) fn come_back(&self, receipt: Receipt) {
        let ending = (receipt, self.interrupted.take());
        (self.workers).come_back(&self.thread, ending, Some(self.index));
    }
}

impl Workers {
    /// Leaves the receipt of a detached poll. A thread that `serves` a worker collects its own there.
    fn come_back(&self, thread: &Arc<PollThread>, ending: (Receipt, bool), serves: Option<usize>) {
        let poll = self.detached.of_thread(thread);
        let mut record = poll.lock();
        thread.resume();
        thread.lend_until(0);
        (record.frozen, record.lock_wait) = (Some(thread.read(self.clock.now())), None);
        poll.has_returned.store(true, Relaxed);
        ending.0.announce();
        record.returned = Some(ending);
        let (worker, place, orphan) = (record.worker, record.place, record.orphan.take());
        drop(record);
        if let Some(task) = orphan {
            return self.discard(task);
        }
        if place == Place::Queued {
            review::request();
        }
        let is_absent = matches!(place, Place::Absent(_));
        if !is_absent || serves != Some(worker) || self.config.slices_all {
            self.all[worker].bring_news();
        }
        if self.clock.is_paused() {
            thread.simulated.end_turn();
        }
    }

    /// Whether blocking jobs and `block_in_place` take turns as polls do.
    pub(crate) fn governs_blocking(&self) -> bool {
        self.config.preemption == Preemption::All && self.can_govern_jobs()
    }

    pub(crate) fn can_govern_jobs(&self) -> bool {
        cfg!(target_os = "linux") && self.preempts() && !self.clock.is_paused()
    }

    /// Runs a blocking job on this thread, as the detached poll of a new task in `group`.
    pub(crate) fn govern(
        self: &Arc<Self>,
        info: Info,
        group: &Arc<GroupSettings>,
        job: &mut dyn FnMut(),
    ) {
        let (thread, _registration) = PollThread::current(&self.pulses, true);
        info.set_group(group.index);
        let (task, reference, _) = raw::allocate(raw::StandIn, info);
        let Ok((task, loan)) = task.lend() else {
            unreachable!("a new task is in no poll");
        };
        let (worker, seen) = (self.nearest(), thread.read(self.clock.now()));
        let own = Arc::clone(&thread);
        let poll = Detached::new(reference.clone(), own, worker, Place::Queued, seen);
        poll.is_announced.store(true, Relaxed);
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
        self.come_back(&thread, (receipt, false), None);
        self.proxies.fetch_sub(1, Relaxed);
    }

    /// The fraction of a core that each suspended poll of a group may use meanwhile.
    fn breathing_share(&self, group: u32) -> f64 {
        let limit = self.groups.settings(group).tightest_limit();
        let polls = || {
            self.detached
                .count(|poll| poll.task.info().group() == group)
                .0
        };
        limit.map_or(0.0, |limit| BREATHING * limit / polls().max(1) as f64)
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
