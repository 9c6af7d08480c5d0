//! Workers with nothing to do: how they park, and when a peer wakes one.
//!
//! No task should wait behind a poll while a worker is parked. Whoever queues one looks for a
//! sleeper afterwards. A worker that is about to park lists itself first, and then looks at its
//! peers under their locks. So either it sees the task, or it is seen.
//!
//! One sleeper at a time is woken to search. If it finds work and sees more, it wakes the next.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use crossbeam::utils::CachePadded;
use flyball_control::{Nanos, nanos};

use super::decisions::LINGER;
use super::lease::Activity;
use super::{Lease, Worker, Workers};
use crate::driver::Driver;
use crate::sys::clock::END_OF_TIME;
use crate::sys::mutex::Unstoppable;
use crate::sys::signal::Signal;
use crate::sys::sync::{self, Mutex};
use crate::sys::thread::without_timer_slack;

/// A sleeper watches a busy peer's timer if that is due within this time. The watchdog looks more
/// often than that, and sees to later ones, so a program that is mostly idle wakes nobody for them.
pub(super) const TIMER_HORIZON: Nanos = 6_000_000;

/// It fires the timer once that is this late, which leaves the peer time to do so itself.
const TIMER_GRACE: Nanos = 200_000;

/// How soon a current-thread runtime asks again for a thread that the OS refused.
const RETRY_INTERVAL: Nanos = 5_000_000;

pub(super) struct Idle {
    signals: Box<[Arc<Signal>]>,
    sleepers: CachePadded<Mutex<Vec<usize>>>,
    /// Their number. While every worker is busy this is only read.
    count: sync::AtomicUsize,
    /// Whether one has been woken to look for work and has not yet looked.
    searching: sync::AtomicBool,
    /// Whether one waits in the driver.
    driver_attended: AtomicBool,
    /// When one will wake to fire its peers' timers, if that is still to come.
    timers_watched_at: AtomicU64,
}

impl Idle {
    pub(super) fn new(signals: Box<[Arc<Signal>]>) -> Self {
        Self {
            signals,
            sleepers: Mutex::new(Vec::new()).into(),
            count: sync::AtomicUsize::new(0),
            searching: sync::AtomicBool::new(false),
            driver_attended: false.into(),
            timers_watched_at: 0.into(),
        }
    }

    pub(super) fn signal(&self, worker: usize) -> Arc<Signal> {
        Arc::clone(&self.signals[worker])
    }

    /// Gets a worker's attention, and a sleeper's too if it may be in a poll.
    pub(super) fn tell(&self, worker: usize) {
        if !self.signals[worker].raise() {
            self.wake_one();
        }
    }

    /// Wakes a sleeper to look for work, unless one is on its way.
    #[inline]
    pub(super) fn wake_one(&self) {
        if self.signals.len() > 1 && self.count.load(SeqCst) > 0 && !self.searching.load(SeqCst) {
            self.wake_sleeper();
        }
    }

    #[inline(never)]
    fn wake_sleeper(&self) {
        let _unstoppable = Unstoppable::new();
        let mut sleepers = self.sleepers.lock();
        if self.searching.load(SeqCst) {
            return;
        }
        let Some(worker) = sleepers.pop() else { return };
        self.searching.store(true, SeqCst);
        self.count.store(sleepers.len(), SeqCst);
        drop(sleepers);
        self.signals[worker].raise();
    }

    fn join(&self, worker: usize) {
        let mut sleepers = self.sleepers.lock();
        debug_assert!(!sleepers.contains(&worker));
        sleepers.push(worker);
        self.count.store(sleepers.len(), SeqCst);
    }

    /// Returns whether a peer had taken the worker off the list, to search.
    fn leave(&self, worker: usize) -> bool {
        let mut sleepers = self.sleepers.lock();
        let position = sleepers.iter().rposition(|&sleeper| sleeper == worker);
        match position {
            Some(position) => drop(sleepers.remove(position)),
            None => self.searching.store(false, SeqCst),
        }
        self.count.store(sleepers.len(), SeqCst);
        position.is_none()
    }
}

impl Workers {
    /// Has a sleeper see to the timers that could wait behind a worker's poll. If that `is_long`,
    /// also to the tasks and the I/O.
    pub(super) fn cover(&self, index: usize, is_long: bool, now: Nanos) {
        let (idle, worker) = (&self.idle, &self.all[index]);
        let timer = worker.timers.not_before();
        let is_unwatched =
            || !(now..=timer + TIMER_GRACE).contains(&idle.timers_watched_at.load(Relaxed));
        let is_unattended = || self.driver().is_some() && !idle.driver_attended.load(Relaxed);
        if timer < now + TIMER_HORIZON && is_unwatched()
            || is_long && (worker.backlog.load(Relaxed) > 0 || is_unattended())
        {
            idle.wake_one();
        }
    }
}

impl Lease {
    pub(super) fn peers(&self) -> impl Iterator<Item = &Worker> {
        let (before, rest) = self.workers.all.split_at(self.index);
        rest[1..].iter().chain(before).map(|peer| &**peer)
    }

    /// Whether a peer seems to have work or a timer that another sleeper should see to.
    pub(super) fn sees_waiting_work(&self) -> bool {
        let has_work = |peer: &Worker| peer.backlog.load(Relaxed) > 0 || peer.signal.is_raised();
        self.peers().any(has_work) || self.peers_timer(false).is_some()
    }

    /// When to fire the nearest timer of the busy peers, or of all.
    fn peers_timer(&self, of_all: bool) -> Option<Nanos> {
        let watched = self
            .peers()
            .filter(|peer| of_all || !peer.signal.is_parked());
        let due = watched.map(|peer| peer.timers.not_before()).min()?;
        (due < self.now.get() + TIMER_HORIZON).then(|| due + TIMER_GRACE)
    }

    /// Finds work elsewhere, or else waits for some.
    pub(crate) fn rest(&self) {
        let (workers, worker) = (&self.workers, &*self.worker);
        let has_peers = workers.all.len() > 1 && self.index < workers.active();
        if worker.signal.is_raised() || has_peers && self.steal(false) || self.fire_late_timers() {
            return;
        }
        self.report_departed();
        self.call_hook(workers.config.on_park.as_ref());

        if has_peers {
            workers.idle.join(self.index);
        }
        if !(has_peers && self.steal(true)) {
            let state = worker.lock();
            let (now, calm) = (self.now.get(), state.crew.calm_from());
            // A spare thread that slept on as the front would never end.
            let goes_home = !self.is_home.get() && now < calm && !workers.clock.is_paused();
            let homing = if goes_home { calm } else { Nanos::MAX };
            let due =
                (state.scheduler.runnable() == 0).then(|| state.next_attention(now).min(homing));
            #[cfg(tokio_unstable)]
            due.inspect(|_| state.tally.note_park());
            drop(state);
            if let Some(due) = due {
                // After a fork, a current-thread runtime shares the alarm with its parent.
                let is_last =
                    || workers.config.multi_thread && workers.are_at_rest_with(self.peers());
                workers.watchdog.note_rest(self.now.get(), is_last);
                worker.parks_and_unparks.fetch_add(1, Relaxed);
                self.park(due);
                worker.parks_and_unparks.fetch_add(1, Relaxed);
            }
        }
        self.was_asked
            .set(has_peers && workers.idle.leave(self.index));
        workers.watchdog.note_activity();
        self.call_hook(workers.config.on_unpark.as_ref());
    }

    fn fire_late_timers(&self) -> bool {
        let now = self.now.get();
        let late =
            (self.peers()).find(|peer| peer.timers.not_before().saturating_add(TIMER_GRACE) <= now);
        late.inspect(|peer| self.guarded(|| peer.timers.fire(now)))
            .is_some()
    }

    fn park(&self, mut due: Nanos) {
        let (workers, now) = (&self.workers, self.now.get());
        if workers.clock.is_paused() {
            return self.park_on_paused_clock(due);
        }
        // A peer that wants its timer watched asks again and again until this worker has parked.
        if !self.was_asked.get() {
            (self.lingering).set(self.lingering.get().after(|| self.linger(due)));
        }
        if self.worker.signal.is_raised() {
            return;
        }
        due = due.min(workers.tidying.due_after(self.last_batch.get()));
        if !workers.config.multi_thread && workers.threads.grow().is_err() {
            due = due.min(now + RETRY_INTERVAL);
        }
        // A peer that has asked for this may be parked just now, and would only ask again.
        let Some(watch) = self.peers_timer(self.was_asked.get()) else {
            return self.wait_until(due);
        };
        let watched_at = &workers.idle.timers_watched_at;
        watched_at.store(watch, Relaxed);
        self.wait_until(due.min(watch));
        let _ = watched_at.compare_exchange(watch, 0, Relaxed, Relaxed);
    }

    /// Turns the driver until work comes, but briefly. Returns whether some has.
    fn linger(&self, due: Nanos) -> bool {
        let worker = &*self.worker;
        let clock = &self.workers.clock;
        let end = (clock.now() + LINGER).min(due.min(worker.timers.not_before()));
        self.in_driver(|driver| {
            while !worker.signal.is_raised() && clock.now() < end && !clock.is_paused() {
                driver.turn();
            }
        }) && worker.signal.is_raised()
    }

    /// Waits for the signal, I/O or a timer, and until `due` at most.
    pub(super) fn wait_until(&self, due: Nanos) {
        let (due, start) = (due.min(self.worker.timers.not_before()), self.read_clock());
        let timeout = (due < END_OF_TIME).then(|| due.saturating_sub(self.workers.clock.now()));
        if timeout != Some(0) {
            self.want_look(None);
            self.workers.pulses.expect(self.index, due);
            self.wait(timeout.map(Duration::from_nanos));
            let end = self.read_clock();
            self.workers.pulses.expect(self.index, end);
            let waited = end.saturating_sub(start);
            self.parked_time.set(self.parked_time.get() + waited);
        }
    }

    fn wait(&self, timeout: Option<Duration>) {
        if !self.wait_in_driver(|driver| driver.park(timeout)) {
            match timeout {
                Some(_) => without_timer_slack(|| self.worker.signal.park(timeout)),
                None => self.worker.signal.park(None),
            }
        }
    }

    /// Calls `wait` unless the signal is raised. Returns `false` if the driver is not to be had.
    fn wait_in_driver(&self, wait: impl FnOnce(&dyn Driver)) -> bool {
        self.in_driver(|driver| self.worker.signal.park_in(|| wait(driver)))
    }

    /// Calls `body` as the one thread in the driver. A task that this wakes raises the signal.
    fn in_driver(&self, body: impl FnOnce(&dyn Driver)) -> bool {
        let workers = &self.workers;
        let Some(driver) = workers.driver() else {
            return false;
        };
        let Some(_turn) = workers.driver_turn.try_lock() else {
            return false;
        };
        // Shutdown releases the driver under this lock.
        if !workers.is_closing() {
            workers.idle.driver_attended.store(true, Relaxed);
            self.activity.set(Activity::Parked);
            self.guarded(|| body(driver));
            self.activity.set(Activity::Maintaining);
            workers.idle.driver_attended.store(false, Relaxed);
            self.defer_turn();
        }
        true
    }

    fn park_on_paused_clock(&self, due: Nanos) {
        let (clock, worker) = (&self.workers.clock, &*self.worker);
        let due =
            Some(due.min(worker.timers.earliest().unwrap_or(due))).filter(|&due| due < END_OF_TIME);
        if !clock.is_held() {
            if self.skip_with_driver(due) {
                return;
            }
            if let Some(due) = due {
                self.turn_driver(self.now.get(), true);
                if !worker.signal.is_raised() && worker.lock().scheduler.runnable() == 0 {
                    clock.advance_to(due);
                }
                return;
            }
        }
        if due.is_none_or(|due| due > clock.now()) {
            self.wait(None);
        }
    }

    /// Lets the driver say how far a paused clock moves towards `due`, if it wants a say.
    fn skip_with_driver(&self, due: Option<Nanos>) -> bool {
        let clock = &self.workers.clock;
        let now = clock.now();
        let limit = due.map(|due| Duration::from_nanos(due.saturating_sub(now)));
        let mut skipped = Some(Duration::ZERO);
        let waited = self.wait_in_driver(|driver| skipped = driver.skip(limit));
        let Some(skipped) = skipped.filter(|_| waited) else {
            return false;
        };
        // One of the driver's own tasks may have resumed the clock.
        if clock.is_paused() {
            clock.advance_to(now.saturating_add(nanos(skipped)));
        }
        true
    }
}
