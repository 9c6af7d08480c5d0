//! Workers with nothing to do: how they park, and when a peer wakes one.
//!
//! A worker always runs its own queue in the end, so no task depends on a peer being woken.
//! These counts are hints that keep the workers busy, and a missed one is made up for at the
//! busy worker's next chores.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use flyball_control::{Nanos, nanos};

use super::Shared;
use super::seat::{Activity, Seat};
use crate::clock::END_OF_TIME;
use crate::driver::Driver;
use crate::sync::Mutex;

pub(super) struct Idle {
    sleepers: Mutex<Vec<usize>>,
    /// Their number. While every worker is busy this is only read.
    count: AtomicUsize,
    /// Whether one has been woken to look for work and has not yet looked.
    searching: AtomicBool,
    /// Whether one waits in the driver.
    driver_attended: AtomicBool,
}

impl Idle {
    pub(super) fn new() -> Self {
        Self {
            sleepers: Mutex::new(Vec::new()),
            count: 0.into(),
            searching: false.into(),
            driver_attended: false.into(),
        }
    }

    fn join(&self, worker: usize) {
        let mut sleepers = self.sleepers.lock();
        sleepers.push(worker);
        self.count.store(sleepers.len(), SeqCst);
    }

    fn leave(&self, worker: usize) {
        let mut sleepers = self.sleepers.lock();
        match sleepers.iter().rposition(|&sleeper| sleeper == worker) {
            Some(position) => drop(sleepers.remove(position)),
            // A peer took it off the list, to search.
            None => self.searching.store(false, SeqCst),
        }
        self.count.store(sleepers.len(), SeqCst);
    }
}

impl Shared {
    /// Wakes an idle worker to look for work, unless one is on its way.
    #[inline(always)]
    pub(super) fn wake_peer(&self) {
        if self.idle.count.load(Relaxed) > 0 && !self.idle.searching.load(Relaxed) {
            self.wake_sleeper();
        }
    }

    #[inline(never)]
    fn wake_sleeper(&self) {
        let mut sleepers = self.idle.sleepers.lock();
        if self.idle.searching.load(SeqCst) {
            return;
        }
        let Some(worker) = sleepers.pop() else { return };
        self.idle.searching.store(true, SeqCst);
        self.idle.count.store(sleepers.len(), SeqCst);
        drop(sleepers);
        self.workers[worker].signal.raise();
    }

    /// Before a long poll, has a peer see to the tasks and the I/O that would wait behind it.
    #[inline]
    pub(super) fn cover_for_long_poll(&self, backlog: usize) {
        if backlog > 0 || self.driver().is_some() && !self.idle.driver_attended.load(Relaxed) {
            self.wake_peer();
        }
    }
}

impl Seat {
    /// Finds work elsewhere, or else waits for some.
    pub(super) fn rest(&self) {
        let (shared, worker) = (&self.shared, self.worker());
        if worker.signal.is_raised() || self.steal() {
            return;
        }
        self.report_departed();
        self.call_hook(shared.config.on_park.as_ref());

        let has_peers = shared.workers.len() > 1;
        if has_peers {
            shared.idle.join(self.index);
        }
        // Work that a peer queued before it could see this worker on the list brought no wake.
        if !(has_peers && self.steal()) {
            let mut core = worker.core.lock();
            if core.scheduler.runnable() == 0 {
                let release = core.scheduler.next_release();
                core.stats.parks += 1;
                drop(core);
                self.park(release);
            }
        }
        if has_peers {
            shared.idle.leave(self.index);
        }
        shared.monitor.note_activity();
        self.call_hook(shared.config.on_unpark.as_ref());
    }

    fn park(&self, release: Option<Nanos>) {
        let (shared, worker) = (&self.shared, self.worker());
        let clock = &shared.clock;
        let timeout = if clock.is_paused() {
            let due = worker.timers.earliest().into_iter().chain(release).min();
            let due = due.filter(|&due| due < END_OF_TIME);
            if !clock.is_held() {
                if self.skip_with_driver(due) {
                    return;
                }
                if let Some(due) = due {
                    return self.skip_to(due);
                }
            }
            due.is_some_and(|due| due <= clock.now())
                .then_some(Duration::ZERO)
        } else {
            let due = worker
                .timers
                .not_before()
                .min(release.unwrap_or(Nanos::MAX));
            (due < END_OF_TIME).then(|| Duration::from_nanos(due.saturating_sub(clock.now())))
        };
        if timeout == Some(Duration::ZERO) {
            return;
        }

        if !self.wait_in_driver(|driver| driver.park(timeout)) {
            if timeout.is_some() {
                sharpen_timers();
            }
            worker.signal.park(timeout);
        }
    }

    /// Calls `wait` unless the signal is raised. Returns `false` if the driver is not to be had.
    fn wait_in_driver(&self, wait: impl FnOnce(&dyn Driver)) -> bool {
        let shared = &self.shared;
        let Some(driver) = shared.driver() else {
            return false;
        };
        let Some(_turn) = shared.driver_turn.try_lock() else {
            return false;
        };
        // Shutdown releases the driver under this lock.
        if !shared.is_closing() {
            shared.idle.driver_attended.store(true, Relaxed);
            self.activity.set(Activity::Parked);
            self.guarded(|| self.worker().signal.park_in(|| wait(driver)));
            self.activity.set(Activity::Chores);
            shared.idle.driver_attended.store(false, Relaxed);
            self.defer_turn();
        }
        true
    }

    /// Lets the driver say how far a paused clock moves towards `due`, if it wants a say.
    fn skip_with_driver(&self, due: Option<Nanos>) -> bool {
        let clock = &self.shared.clock;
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

    /// Moves a paused clock to `due`, unless something else has come up.
    fn skip_to(&self, due: Nanos) {
        let worker = self.worker();
        self.turn_driver(self.now.get(), true);
        if !worker.signal.is_raised() && worker.core.lock().scheduler.runnable() == 0 {
            self.shared.clock.advance_to(due);
        }
    }
}

/// Stops Linux from delaying this thread's timeouts by its default slack of 50 µs.
fn sharpen_timers() {
    #[cfg(target_os = "linux")]
    {
        thread_local! {
            static SHARPENED: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
        }
        if !SHARPENED.replace(true) {
            // If this is refused, timers are only less precise.
            let _ = rustix::thread::set_current_timer_slack(Some(std::num::NonZeroU64::MIN));
        }
    }
}
