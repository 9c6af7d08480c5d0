//! How a worker passes from one thread to another, and back.
//!
//! 1. A worker has a *home* thread, which holds it whenever it can. Once it has met a long poll it
//!    also has *standbys*: threads that wait on the worker's alarm.
//! 2. The alarm is set by the watchdog, for a poll that has run long or stalled; by
//!    `block_in_place`; and, while the worker is *alert* after long polls, at every batch.
//! 3. A standby locks the worker. If the poll is still running and is due, it raises the
//!    generation, which ends the holder's lease, detaches the poll and runs the worker. Only the
//!    thread that will run a worker ever takes it, so a refused thread strands nothing.
//! 4. The poll's thread finds its lease invalid when it next locks the worker. Its wakes and spawns
//!    then go to the inbox, and when the poll returns it leaves a receipt.
//! 5. If that thread is the home thread, it asks for the worker, and the holder gives it up when
//!    it is idle or between short polls. Any other is a standby again, or if there are too many, goes back to the pool.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use flyball_control::Nanos;
use flyball_control::tuning::SLICE;

use super::alertness::{ALERTING_POLL, Alertness};
use super::context::{self, Entered};
use super::detached::{Detached, Place, Times};
use super::state::State;
use super::{Lease, Workers};
use crate::driver;
use crate::raw::Runnable;
use crate::sys::alarm::Alarm;
use crate::sys::poll_thread::{PollThread, Standing};
use crate::sys::sync::SpinGuard;

/// A busy worker goes back to its home thread once it has had no long poll for this long. Doing so
/// between any two would double the changes of thread.
const CALM: Nanos = 1_000_000;

/// On a core that it shares with a poll, the kernel does not always let the holder run when it
/// wakes, and reconsiders only at its own tick or the next wake. So a standby wakes this often.
const TICK: Nanos = 400_000;

/// If the kernel leaves the first standby behind a thread that computes, it reconsiders only at
/// its next tick or wake. So a second is woken this much later, unless the alarm is set again.
const ECHO: Duration = Duration::from_micros(150);

/// The holder's CPU clock, which costs a system call, is read this often.
const BASELINE_INTERVAL: Nanos = 1_000_000;

/// How long the holder waits for a standby that it has called. On a shared core, that would
/// otherwise get to its alarm only at the kernel's next tick.
const STANDBY_START: Duration = Duration::from_micros(50);

/// What is needed to find a long poll and take its worker.
#[derive(Default)]
pub(super) struct Watch {
    holder: Option<Arc<PollThread>>,
    /// A reading of the holder's clocks from before its poll, less the time that it has parked.
    baseline: Times,
    next_baseline: Nanos,
    pub(super) alertness: Alertness,
    calm_from: Nanos,
    /// What the standbys wait on.
    alarm: Option<Arc<Alarm>>,
    alarm_due: Nanos,
    standbys: usize,
    is_standby_called: bool,
    home_waits: bool,
}

impl Watch {
    pub(super) fn set_holder(&mut self, thread: &Arc<PollThread>) {
        (self.holder, self.next_baseline) = (Some(Arc::clone(thread)), 0);
    }

    pub(super) fn holder(&self) -> &Arc<PollThread> {
        self.holder
            .as_ref()
            .expect("a worker that polls has a holder")
    }

    #[inline]
    pub(super) fn keep_baseline(&mut self, parked_time: Nanos, now: Nanos) {
        self.baseline.wall += parked_time;
        if now >= self.next_baseline {
            self.baseline = Times {
                cpu: self.holder().cpu_time(),
                wall: now,
            };
            self.next_baseline = now + BASELINE_INTERVAL;
        }
    }

    /// How much of the last `time` the holder has spent computing, at least.
    pub(super) fn cpu_within(&self, time: Nanos, now: Nanos) -> Nanos {
        let cpu = self.holder().cpu_time().saturating_sub(self.baseline.cpu);
        let off_cpu = now.saturating_sub(self.baseline.wall).saturating_sub(cpu);
        time.saturating_sub(off_cpu)
    }

    /// Notes `cpu` more of a poll that has computed for `total`.
    pub(super) fn note_computation(&mut self, cpu: Nanos, total: Nanos, now: Nanos) {
        if total >= ALERTING_POLL {
            self.alertness.note_long_poll(cpu, now);
            self.calm_from = now + CALM;
        }
    }

    pub(super) fn set_alarm(&mut self, delay: Nanos, now: Nanos) {
        if let Some(alarm) = &self.alarm {
            self.alarm_due = now + delay;
            alarm.set(Duration::from_nanos(delay));
        }
    }

    #[inline]
    pub(super) fn may_go_home(&self, now: Nanos) -> bool {
        self.home_waits && now >= self.calm_from
    }

    /// While the worker is alert it needs one for the alarm and one for its echo.
    pub(super) fn lacks_standby(&self, workers: &Workers, is_alert: bool) -> bool {
        // Those that other workers keep, those in polls, and one to hold each worker.
        let most = || {
            let in_polls = workers
                .config
                .max_spare_threads
                .saturating_add(workers.detached.announced());
            workers
                .kept_stand_ins()
                .saturating_add(in_polls)
                .saturating_add(workers.all.len())
        };
        self.standbys <= usize::from(is_alert)
            && !self.is_standby_called
            && workers.stand_ins.load(Relaxed) < most()
    }

    /// Has a standby wake within a tick.
    pub(super) fn keep_ticking(&mut self, workers: &Workers, now: Nanos) {
        if self.alarm_due <= now && workers.preempts() && !workers.clock.is_paused() {
            self.set_alarm(TICK, now);
        }
    }
}

impl Workers {
    /// Starts each worker's home thread.
    pub(crate) fn start(self: &Arc<Self>) -> io::Result<()> {
        (0..self.all.len()).try_for_each(|index| {
            self.queue_job(index, Lease::run_at_home);
            self.threads.grow()
        })
    }

    /// Beyond this many, a thread goes back to the pool instead of standing by again.
    fn kept_stand_ins(&self) -> usize {
        (2 * self.all.len()).saturating_add(self.config.max_spare_threads)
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

    /// Has the worker's standby look at it after `delay`, or sooner. Returns whether the pool may
    /// have to grow for that.
    pub(super) fn call_standby(
        self: &Arc<Self>,
        state: &mut State,
        delay: Nanos,
        now: Nanos,
    ) -> bool {
        let watch = &mut state.watch;
        let is_lacking = watch.lacks_standby(self, delay > 0);
        if is_lacking {
            watch.is_standby_called = true;
            self.queue_job(state.index, Lease::stand_by);
        }
        if !(now + 1..=now + delay).contains(&watch.alarm_due) {
            watch.set_alarm(delay, now);
        }
        is_lacking
    }
}

impl State {
    /// Lets the holder's poll go on apart from the worker. The scheduler still counts it as running.
    pub(super) fn detach_running(
        &mut self,
        workers: &Workers,
        now: Nanos,
    ) -> Option<(Runnable, Arc<Detached>)> {
        let running = self.running.take()?;
        let thread = Arc::clone(self.watch.holder());
        let is_excused = running.blocking_since.is_some() && !workers.governs_blocking();
        let end = running.blocking_since.filter(|_| is_excused).unwrap_or(now);
        let wall = end.saturating_sub(running.since);
        let is_exact = is_excused || workers.clock.is_paused();
        let cpu = if is_exact {
            wall
        } else {
            self.watch.cpu_within(wall, now)
        };
        let reading = Times {
            cpu: thread.cpu_time(),
            wall: end,
        };
        let seen = Times {
            cpu: reading.cpu.saturating_sub(cpu),
            wall: running.since,
        };
        let poll = Detached::new(running.task.reference(), thread, self.index, seen);
        (poll.is_announced).store(running.blocking_since.is_some(), Relaxed);
        let mut record = poll.lock();
        (record.frozen, record.is_reported) = (is_excused.then_some(reading), running.is_reported);
        drop(record);
        workers.detached.insert(&poll);
        Some((running.task.detach(), poll))
    }

    /// How long a poll may keep the worker, if that is alert.
    #[inline]
    pub(super) fn patience(&self, workers: &Workers, now: Nanos) -> Option<Nanos> {
        let timer = workers.all[self.index].timers.not_before();
        let patience = self.watch.alertness.patience(timer, now);
        patience.filter(|_| workers.preempts() && !workers.clock.is_paused())
    }

    /// When the holder's poll should lose the worker, as far as is known.
    fn take_over_at(&self, workers: &Workers, now: Nanos) -> Option<Nanos> {
        let running = self.running.as_ref()?;
        let is_announced = running.blocking_since.is_some();
        let at = if running.is_overdue || is_announced {
            now
        } else {
            running.since + self.patience(workers, now)?
        };
        (at > now || workers.detached.has_room(is_announced, &workers.config)).then_some(at)
    }
}

impl Lease {
    fn run_at_home(&self) {
        let (workers, worker) = (&self.workers, &*self.worker);
        self.is_home.set(true);
        loop {
            self.acquire();
            self.run();
            worker.signal.raise();
            // Only a hand-back and a shutdown raise this.
            while !worker.homecoming.lower() && !workers.is_closing() {
                worker.homecoming.park(None);
            }
            if workers.is_closing() {
                return;
            }
        }
    }

    /// Call when a poll returns to find the worker gone.
    #[cold]
    pub(super) fn ask_for_worker_if_at_home(&self) {
        if self.is_home.get() {
            self.worker.lock().watch.home_waits = true;
        }
    }

    /// Gives the worker up if its home thread is waiting, and returns whether it has.
    pub(super) fn hand_back_if_asked(&self) -> bool {
        let state = (!self.is_home.get()).then(|| self.lock()).flatten();
        state
            .filter(|it| it.watch.home_waits)
            .map(|it| self.hand_back(it))
            .is_some()
    }

    #[cold]
    pub(super) fn hand_back(&self, mut state: SpinGuard<'_, State>) {
        state.watch.home_waits = false;
        self.worker.end_tenure();
        drop(state);
        self.worker.homecoming.raise();
    }

    fn stand_by(&self) {
        let workers = &self.workers;
        let mut state = self.worker.lock();
        state.watch.is_standby_called = false;
        workers.stand_ins.fetch_add(1, Relaxed);
        while self.take_over(state) {
            self.run();
            // A program may count on these to flush what its polls have left on this thread.
            self.call_hook(workers.config.on_park.as_ref());
            self.call_hook(workers.config.on_unpark.as_ref());
            if workers.stand_ins.load(Relaxed) > workers.kept_stand_ins() {
                break;
            }
            state = self.worker.lock();
        }
        workers.stand_ins.fetch_sub(1, Relaxed);
    }

    /// Waits for a poll that should lose the worker, and takes that. Returns `false` at shutdown.
    fn take_over<'a>(&'a self, mut state: SpinGuard<'a, State>) -> bool {
        let workers = &self.workers;
        let new = || Alarm::with_echo(ECHO).into();
        let alarm = Arc::clone(state.watch.alarm.get_or_insert_with(new));
        loop {
            let now = self.synchronise();
            if workers.is_closing() {
                // For the next standby.
                state.watch.set_alarm(0, now);
                return false;
            }
            let delay = (state.take_over_at(workers, now)).map(|at| at.saturating_sub(now));
            if delay == Some(0) {
                let (task, poll) = state.detach_running(workers, now).expect("a poll is due");
                self.begin_tenure(&mut state);
                state.watch.keep_ticking(workers, now);
                if poll.lock().frozen.is_none() {
                    workers.prepare(&poll.thread);
                }
                self.end_slice(state, task, &poll);
                return true;
            }
            match delay {
                Some(delay) => state.watch.set_alarm(delay, now),
                None if state.overseen.is_some() || state.loose.is_some() => {
                    state.watch.keep_ticking(workers, now)
                }
                None => {}
            }
            state.watch.standbys += 1;
            drop(state);
            if workers.preempts() {
                self.thread.set_standing(Standing::Urgent);
            }
            alarm.wait(delay.map(Duration::from_nanos));
            state = self.worker.lock();
            state.watch.standbys -= 1;
        }
    }

    /// Has the standby take over after `delay`, if the poll that is running has not ended by then.
    pub(super) fn call_standby(&self, delay: Nanos, mark: impl FnOnce(&mut State)) -> bool {
        let Some(mut state) = self.lock() else {
            return false;
        };
        mark(&mut state);
        if self.workers.call_standby(&mut state, delay, self.now.get()) {
            drop(state);
            // The watchdog asks again for a thread that is refused.
            let _ = self.workers.threads.grow();
        }
        true
    }

    #[cold]
    pub(super) fn wait_for_standby(&self) {
        self.call_standby(SLICE, |_| {});
        std::thread::sleep(STANDBY_START);
    }

    pub(super) fn begin_blocking(&self) {
        let (workers, now) = (&self.workers, self.workers.clock.now());
        workers.cancels.note_blocked();
        let mark = |state: &mut State| {
            state
                .running
                .iter_mut()
                .for_each(|it| it.blocking_since = Some(now))
        };
        if self.call_standby(0, mark) {
            return;
        }
        let poll = workers.detached.of_thread(&self.thread);
        poll.is_announced.store(true, Relaxed);
        if !workers.governs_blocking() {
            let mut record = poll.lock();
            (record.frozen, record.lock_wait) = (Some(poll.read(now)), None);
            self.thread.resume();
            workers.all[record.worker].bring_news();
            self.thread.simulated.end_turn();
        }
    }

    pub(super) fn end_blocking(&self) {
        let (workers, now) = (&self.workers, self.workers.clock.now());
        workers.cancels.note_unblocked();
        if let Some(mut state) = self.lock() {
            let running = state.running.as_mut().expect("the thread is in a poll");
            let since = running
                .blocking_since
                .take()
                .filter(|_| !workers.governs_blocking());
            running.since += now.saturating_sub(since.unwrap_or(now));
            return;
        }
        let poll = workers.detached.of_thread(&self.thread);
        poll.is_announced.store(false, Relaxed);
        let mut record = poll.lock();
        if let Some(frozen) = record.frozen.take() {
            record.seen.cpu += poll.read(now).cpu.saturating_sub(frozen.cpu);
            record.seen.wall += now.saturating_sub(frozen.wall);
            poll.suspend(&record, workers);
        }
        if let Place::Absent(since) = &mut record.place {
            *since = now;
            workers.all[record.worker].bring_news();
        }
    }

    /// Computes for `time` on the virtual clock, and is preempted as a real poll would be.
    pub(crate) fn consume(&self, mut time: Nanos) {
        let (clock, simulated) = (&self.workers.clock, &self.thread.simulated);
        while time > 0 {
            let step = time.min(self.simulated_turn_end().saturating_sub(clock.now()));
            simulated.compute(clock, step);
            time -= step;
        }
    }

    /// Waits until the poll may compute, and returns up to when.
    fn simulated_turn_end(&self) -> Nanos {
        let workers = &self.workers;
        if !workers.preempts() || !self.is_polling() {
            return Nanos::MAX;
        }
        let since = self
            .lock()
            .and_then(|state| Some(state.running.as_ref()?.since));
        match since {
            Some(since) if workers.clock.now() < since + SLICE => return since + SLICE,
            Some(_) if !workers.detached.has_room(false, &workers.config) => return Nanos::MAX,
            Some(_) => {
                _ = self.call_standby(0, |it| {
                    it.running.iter_mut().for_each(|it| it.is_overdue = true)
                })
            }
            None => {
                if let Place::Absent(_) = workers.detached.of_thread(&self.thread).lock().place {
                    return Nanos::MAX;
                }
            }
        }
        self.thread.simulated.wait_for_turn(&workers.clock)
    }
}
