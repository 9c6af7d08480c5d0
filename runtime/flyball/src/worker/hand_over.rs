//! The threads of a worker, and how it passes from one to another.
//!
//! The [crew](super::decisions::Crew) says what a free thread should do. This carries that out.
//!
//! 1. A worker starts with its *home* thread. When there is a duty for another, whoever notices
//!    *calls* one: a *standby* that waits for this worker, or else a thread of the pool.
//! 2. That thread locks the worker and asks for its duty, which may have gone meanwhile. Only the
//!    thread that will do a duty ever takes it, so a refused thread strands nothing.
//! 3. To become the front, it raises the generation, which ends the holder's lease, and detaches the
//!    poll that is running. The wakes and spawns of that poll then go to the inbox.
//! 4. When a detached poll returns, its thread leaves a receipt, and asks for a duty in turn. With
//!    none, it stands by. A calm worker goes back to its home thread, if that stands by.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use flyball_control::Nanos;

use super::context::{self, Entered};
use super::decisions::{Duty, Front, LONG_POLL, Work};
use super::detached::{Detached, Place};
use super::placement::Regime;
use super::state::{Finding, Running, State};
use super::{Lease, Workers};
use crate::driver;
use crate::raw::Runnable;
use crate::sys::poll_thread::{Standing, Times, Wait};
use crate::sys::signal::Signal;
use crate::sys::sync::SpinGuard;

/// A spare thread stands by for this long, and then goes back to the pool, where it ends.
const LONGEST_STAND_BY: Duration = Duration::from_millis(250);

/// With the front, that is a thread for each poll that may count.
const MOST_STANDBYS: usize = 2;

/// The first two last as long as the runtime, since what a poll leaves behind, such as a
/// thread-local or a child process, may be tied to its thread. They are also called first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Home,
    Second,
    Spare,
}

#[derive(Default)]
pub(super) struct Standbys {
    waiting: Vec<(Rank, Arc<Signal>)>,
    has_second: bool,
    /// Whether the pool has a job for this worker that no thread has begun.
    is_job_queued: bool,
    /// Whether the holder has given the worker up, and no thread has taken it yet.
    is_vacant: bool,
}

impl Standbys {
    fn take_first(&mut self) -> Option<Arc<Signal>> {
        let first = (0..self.waiting.len()).min_by_key(|&index| self.waiting[index].0)?;
        Some(self.waiting.swap_remove(first).1)
    }

    pub(super) fn take_all(&mut self) -> Vec<Arc<Signal>> {
        self.waiting.drain(..).map(|(_, signal)| signal).collect()
    }

    #[inline]
    fn has_home(&self) -> bool {
        self.waiting.iter().any(|(rank, _)| *rank == Rank::Home)
    }
}

impl Workers {
    /// Starts each worker's home thread.
    pub(crate) fn start(self: &Arc<Self>) -> io::Result<()> {
        (0..self.all.len()).try_for_each(|index| {
            self.queue_job(index, |lease| {
                lease.workers.share_signal_mask();
                lease.is_home.set(true);
                lease.acquire();
                lease.run();
                lease.serve(Rank::Home);
            });
            self.threads.grow()
        })
    }

    fn queue_job(self: &Arc<Self>, index: usize, job: fn(&Lease)) {
        let workers = Arc::downgrade(self);
        self.threads.queue(move || {
            if let Some(workers) = workers.upgrade() {
                let _entered = context::enter(Entered::Movable);
                workers.lease(index, |lease| {
                    driver::run_loop(workers.driver(), || job(lease))
                });
            }
        });
    }

    /// Has the watchdog block the signals that the workers do, after their start hook.
    fn share_signal_mask(&self) {
        if self.threads.note_signal_mask() && !cfg!(flyball_loom) {
            self.watchdog.signal.raise();
        }
    }

    /// Unlocks a worker, and calls a thread if it has a duty for one. If it has more long polls
    /// than it can start, calls a peer's thread too.
    pub(super) fn staff(self: &Arc<Self>, state: SpinGuard<'_, State>) {
        let starts = usize::from(state.crew.counted() == 0);
        let has_surplus = state.back_backlog() + state.unsure.len() > starts;
        let index = state.index;
        if self.call_thread(state) {
            self.grow();
        }
        if has_surplus {
            self.staff_peer(index);
        }
    }

    /// Calls the back thread of a peer that has nothing long to do.
    pub(super) fn staff_peer(self: &Arc<Self>, index: usize) {
        let (before, rest) = self.all.split_at(index);
        let free = (rest[1..].iter().chain(before)).find(|peer| peer.is_back_free.load(Relaxed));
        if free.is_some_and(|peer| self.call_thread(peer.lock())) {
            self.grow();
        }
    }

    /// Returns whether the pool may have to grow.
    pub(super) fn call_thread(self: &Arc<Self>, mut state: SpinGuard<'_, State>) -> bool {
        state.is_staffing_due = false;
        let (index, work) = (state.index, state.work(self, self.clock.now()));
        if state.closed || work.front == Front::Vacant || !state.crew.call(work) {
            return false;
        }
        let standby = state.standbys.take_first();
        let needs_job =
            standby.is_none() && !std::mem::replace(&mut state.standbys.is_job_queued, true);
        drop(state);
        standby.inspect(|standby| _ = standby.raise());
        if needs_job {
            self.queue_job(index, Lease::join_crew);
        }
        needs_job
    }

    /// The watchdog starts the thread if this one may not, and asks again for one that is refused.
    fn grow(&self) {
        if !self.threads.grow_if_unchanged() {
            self.watchdog.signal.raise();
        }
    }
}

impl State {
    pub(super) fn work(&self, workers: &Workers, now: Nanos) -> Work {
        let running = self.running.as_ref();
        let is_announced = running.is_some_and(|it| it.blocking_since.is_some());
        let front = match running {
            _ if self.standbys.is_vacant => Front::Vacant,
            Some(it) if it.is_overdue || is_announced => Front::Overdue,
            Some(it) if it.is_expected_long || now >= it.since + LONG_POLL => Front::Busy,
            _ => Front::Free,
        };
        let may_start = now >= self.paused_until;
        let has_own_long = may_start && self.back_backlog() > 0;
        Work {
            front,
            needs_slot: !is_announced && !self.finding.will_be_sliced,
            has_room: workers.detached.has_room(is_announced, &workers.config),
            has_own_long,
            has_any_long: self.publish_long_backlog(workers) && may_start || has_own_long,
            has_unsure: !self.unsure.is_empty(),
        }
    }

    /// Lets the holder's poll go on apart from the worker. The scheduler still counts it as running.
    pub(super) fn detach_running(
        &mut self,
        workers: &Workers,
        now: Nanos,
    ) -> Option<(Runnable, Arc<Detached>)> {
        let running = self.running.take()?;
        let holder = self.holder();
        let excused_since = (running.blocking_since).filter(|_| !workers.governs_blocking());
        let end = excused_since.unwrap_or(now);
        let mut start = holder.clocks_at(running.since);
        if workers.clock.is_paused() {
            start.cpu = (holder.thread.read(end).cpu).saturating_sub(end - running.since.min(end));
        }
        let (task, thread) = (running.task.reference(), Arc::clone(&holder.thread));
        let poll = Detached::new(task, thread, self.index, Place::Overseen, start);
        (poll.is_announced).store(running.blocking_since.is_some(), Relaxed);
        let mut record = poll.lock();
        record.frozen = excused_since.map(|since| Times {
            cpu: start.cpu + since.saturating_sub(start.wall),
            wall: since,
        });
        record.is_reported = running.is_reported;
        drop(record);
        workers.detached.insert(&poll);
        Some((running.task.detach(), poll))
    }

    /// Whether the holder should give the worker to its home thread.
    #[inline]
    pub(super) fn may_go_home(&self, workers: &Workers, now: Nanos) -> bool {
        self.standbys.has_home() && (now >= self.crew.calm_from() || workers.clock.is_paused())
    }
}

impl Lease {
    fn join_crew(&self) {
        let mut state = self.worker.lock();
        state.standbys.is_job_queued = false;
        let has_second = std::mem::replace(&mut state.standbys.has_second, true);
        drop(state);
        self.serve(if has_second {
            Rank::Spare
        } else {
            Rank::Second
        });
    }

    /// Does one duty after another, until shutdown or until a spare thread is not needed.
    fn serve(&self, rank: Rank) {
        let (workers, signal) = (&self.workers, Arc::new(Signal::new(None)));
        let has_hooks = workers.config.on_park.is_some() || workers.config.on_unpark.is_some();
        // Whether it comes straight from polls, and whether the park hooks have yet to follow them.
        let (mut has_polled, mut owes_hooks) = (rank == Rank::Home, rank == Rank::Home);
        let mut may_steal = true;
        loop {
            let reading = self.thread.read(self.synchronise());
            workers.pacing.note_use(reading.wall);
            let mut state = self.worker.lock();
            if workers.is_closing() {
                return;
            }
            let aftermath = state.collect(workers, reading.wall);
            let mut work = state.work(workers, reading.wall);
            work.has_any_long &= may_steal || work.has_own_long;
            if work.front == Front::Vacant && rank != Rank::Home {
                // The home thread is on its way.
                work.front = Front::Free;
            }
            state.crew.arrive();
            let unlock = |state| {
                drop(state);
                self.see_to(aftermath);
            };
            match state.crew.duty(work, has_polled) {
                Some(Duty::Front) => {
                    self.take_over(state, unlock);
                    self.run();
                    (has_polled, owes_hooks, may_steal) = (true, true, true);
                }
                Some(Duty::Back)
                    if work.has_own_long && !state.fits_quota(workers, reading.wall) =>
                {
                    unlock(state);
                }
                Some(Duty::Back) if work.has_own_long => {
                    self.poll_beside(state, reading, unlock);
                    (has_polled, owes_hooks, may_steal) = (true, true, true);
                }
                Some(Duty::Back) => {
                    unlock(state);
                    may_steal = self.steal_long();
                }
                None if has_hooks && std::mem::take(&mut owes_hooks) => {
                    unlock(state);
                    // A program may count on these to flush what its polls have left on this thread.
                    self.call_hook(workers.config.on_park.as_ref());
                    self.call_hook(workers.config.on_unpark.as_ref());
                }
                None if self.stand_by(state, (rank, &signal), unlock) => {
                    workers.watchdog.note_activity();
                    (has_polled, may_steal) = (false, true);
                }
                None => return,
            }
        }
    }

    /// Waits to be called, or for the end of a pause. Returns `false` if the thread is not needed.
    fn stand_by<'a>(
        &'a self,
        mut state: SpinGuard<'a, State>,
        (rank, signal): (Rank, &Arc<Signal>),
        unlock: impl FnOnce(SpinGuard<'a, State>),
    ) -> bool {
        let (workers, now) = (&self.workers, self.now.get());
        let is_wanted = rank != Rank::Spare || state.standbys.waiting.len() < MOST_STANDBYS;
        if is_wanted {
            state.standbys.waiting.push((rank, Arc::clone(signal)));
        }
        let pause =
            (state.paused_until > now).then(|| Duration::from_nanos(state.paused_until - now));
        let may_end = rank == Rank::Spare && !workers.clock.is_paused();
        let timeout = pause.or(may_end.then_some(LONGEST_STAND_BY));
        let was_sliced = state.regime(workers, self.group.get(), now) == Regime::Sliced;
        let is_urgent = is_wanted && (was_sliced || state.crew.is_wary(now));
        // On the virtual clock a signal at a time of its own would make two runs differ.
        let asks_for_worker =
            rank == Rank::Home && now >= state.crew.calm_from() && !workers.clock.is_paused();
        unlock(state);
        if asks_for_worker {
            self.worker.signal.raise();
        }
        if is_urgent {
            // Its next duty may well be to take over from a thread that computes on its core.
            self.thread.set_standing(Standing::Urgent);
        }
        while is_wanted && !signal.lower() {
            signal.park(timeout);
            if timeout.is_some() && !signal.is_raised() {
                let waiting = &mut self.worker.lock().standbys.waiting;
                if let Some(index) = waiting.iter().position(|it| Arc::ptr_eq(&it.1, signal)) {
                    waiting.swap_remove(index);
                    return pause.is_some();
                }
            }
        }
        is_wanted
    }

    /// Becomes the front, and detaches the poll that is running if there is one.
    fn take_over<'a>(
        &'a self,
        mut state: SpinGuard<'a, State>,
        unlock: impl FnOnce(SpinGuard<'a, State>),
    ) {
        // The poll may have begun since this thread last read the clock.
        let (workers, now) = (&self.workers, self.synchronise());
        let detached = state.detach_running(workers, now);
        self.begin_tenure(&mut state);
        (state.standbys.is_vacant, state.is_staffing_due) = (false, true);
        let Some((mut task, poll)) = detached else {
            return unlock(state);
        };
        let finding = std::mem::take(&mut state.finding);
        state.crew.note_take_over(now);
        if finding.is_computing {
            state.note_surprise(&task, &poll, finding.cpu, now);
            state.sort_running(workers, &mut task, true, now);
        }
        let regime = state.regime(workers, task.info().group(), now);
        if !(poll.is_announced() || finding.will_be_sliced) {
            // It may be about to wait for them, even if it has computed so far.
            state.scheduler.hurry_arrivals();
        }
        if regime == Regime::Sliced {
            state.overseen = Some((task, poll.began));
            unlock(state);
            self.end_slice(&poll, regime);
        } else {
            if finding.is_computing && regime == Regime::Beside {
                state.count_preemption(task.info().group());
            }
            let reading = Times {
                cpu: poll.lock().seen.cpu + finding.cpu,
                wall: now,
            };
            state.set_aside(workers, task, &poll, reading, Wait::Other);
            unlock(state);
        }
        poll.thread.set_standing(match finding.is_computing {
            true => Standing::Patient,
            false => Standing::Ordinary,
        });
    }

    /// Gives the worker to its home thread, and returns whether it was time to.
    pub(super) fn hand_back_if_due(&self) -> bool {
        let state = (!self.is_home.get()).then(|| self.lock()).flatten();
        let state = state.filter(|state| state.may_go_home(&self.workers, self.now.get()));
        state.map(|state| self.hand_back(state)).is_some()
    }

    #[cold]
    pub(super) fn hand_back(&self, mut state: SpinGuard<'_, State>) {
        state.standbys.is_vacant = true;
        let home = state.standbys.take_first();
        self.worker.end_tenure();
        drop(state);
        home.inspect(|home| _ = home.raise());
    }

    /// Has another thread take over from the running poll, once `mark` has said why. Returns
    /// `false` if one has already.
    pub(super) fn call_for_relief(&self, mark: impl FnOnce(&mut Running) -> Finding) -> bool {
        let Some(mut state) = self.lock() else {
            return false;
        };
        state.finding = state.running.as_mut().map(mark).unwrap_or_default();
        self.workers.staff(state);
        true
    }
}
