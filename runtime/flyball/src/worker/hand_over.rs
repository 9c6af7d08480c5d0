//! How a worker passes from one thread to another, and back.
//!
//! 1. A worker has a *home* thread, which holds it whenever it can. Once it has met a long poll it
//!    also has a *standby*: a thread that waits on the worker's alarm.
//! 2. The alarm is set by the watchdog, for a poll that has run long or stalled; by
//!    `block_in_place`; and, while the worker is *alert* after long polls, at every batch.
//! 3. The standby locks the worker. If the poll is still running and is due, it raises the
//!    generation, which ends the holder's lease, detaches the poll and runs the worker. Only the
//!    thread that will run a worker ever takes it, so a refused thread strands nothing.
//! 4. The poll's thread finds its lease invalid when it next locks the worker. Its wakes and spawns
//!    then go to the inbox, and when the poll returns it leaves a receipt.
//! 5. If that thread is the home thread, it asks for the worker, and the holder gives it up before
//!    its next batch. Any other becomes the standby, or goes back to the pool.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use flyball_control::Nanos;
use flyball_control::tuning::SLICE;

use super::context::{self, Entered};
use super::detached::{Detached, Place, Times};
use super::state::State;
use super::{Lease, Workers};
use crate::driver;
use crate::raw::Runnable;
use crate::sys::alarm::Alarm;
use crate::sys::poll_thread::PollThread;

/// Being alert costs a timer for every slice of work. So a long poll makes a worker alert for this
/// many times its own length, up to a bound: polls that take a thousandth of the time keep it so.
const ALERT_FACTOR: Nanos = 1000;
const LONGEST_ALERT: Nanos = 1_000_000_000;

/// The holder's CPU clock, which costs a system call, is read this often.
const BASELINE_INTERVAL: Nanos = 1_000_000;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Standby {
    #[default]
    None,
    Called,
    Waiting,
}

/// What is needed to find a long poll and take its worker.
#[derive(Default)]
pub(super) struct Watch {
    holder: Option<Arc<PollThread>>,
    /// A reading of the holder's clocks from before its poll, less the time that it has parked.
    baseline: Times,
    next_baseline: Nanos,
    alert_until: Nanos,
    /// What the standby waits on.
    alarm: Option<Arc<Alarm>>,
    alarm_due: Nanos,
    standby: Standby,
    home_waits: bool,
}

impl Watch {
    pub(super) fn set_holder(&mut self, thread: &Arc<PollThread>) {
        (self.holder, self.next_baseline) = (Some(Arc::clone(thread)), 0);
    }

    fn holder(&self) -> &Arc<PollThread> {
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

    pub(super) fn note_computation(&mut self, cpu: Nanos, now: Nanos) {
        if cpu >= SLICE {
            let until = self.alert_until.max(now) + cpu.min(LONGEST_ALERT) * ALERT_FACTOR;
            self.alert_until = until.min(now + LONGEST_ALERT);
        }
    }

    pub(super) fn set_alarm(&mut self, delay: Nanos, now: Nanos) {
        if let Some(alarm) = &self.alarm {
            self.alarm_due = now + delay;
            alarm.set(Duration::from_nanos(delay));
        }
    }

    #[inline]
    pub(super) fn is_alert(&self, now: Nanos) -> bool {
        now < self.alert_until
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
        if watch.standby == Standby::None {
            watch.standby = Standby::Called;
            self.queue_job(state.index, Lease::stand_by);
            return true;
        }
        if watch.standby == Standby::Waiting && (delay == 0 || watch.alarm_due <= now) {
            watch.set_alarm(delay, now);
        }
        false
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

    /// When the holder's poll should lose the worker, as far as is known.
    fn take_over_at(&self, workers: &Workers, now: Nanos) -> Option<Nanos> {
        let running = self.running.as_ref()?;
        let is_announced = running.blocking_since.is_some();
        let at = if running.is_overdue || is_announced {
            now
        } else {
            (self.watch.is_alert(now) && workers.preempts()).then(|| running.since + SLICE)?
        };
        (at > now || workers.detached.has_room(is_announced, &workers.config)).then_some(at)
    }
}

impl Lease {
    fn run_at_home(&self) {
        let (workers, worker) = (&self.workers, &*self.worker);
        loop {
            self.acquire();
            self.run();
            worker.lock().watch.home_waits = true;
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

    /// Gives the worker up if its home thread is waiting, and returns whether it has.
    #[inline]
    pub(super) fn hand_back_if_asked(&self, state: &mut State) -> bool {
        let is_asked = std::mem::take(&mut state.watch.home_waits);
        if is_asked {
            self.worker.end_tenure();
            self.worker.homecoming.raise();
        }
        is_asked
    }

    fn stand_by(&self) {
        let (workers, worker) = (&self.workers, &*self.worker);
        let alarm = Arc::clone(
            worker
                .lock()
                .watch
                .alarm
                .get_or_insert_with(|| Alarm::new().into()),
        );
        loop {
            self.thread.set_prompt(workers.preempts());
            let mut state = worker.lock();
            if workers.is_closing() {
                return;
            }
            state.watch.standby = Standby::Waiting;
            let now = self.synchronise();
            let delay = state
                .take_over_at(workers, now)
                .map(|at| at.saturating_sub(now));
            if delay != Some(0) {
                if let Some(delay) = delay {
                    state.watch.set_alarm(delay, now);
                }
                drop(state);
                alarm.wait(delay.map(Duration::from_nanos));
                continue;
            }

            state.watch.standby = Standby::None;
            let (task, poll) = state.detach_running(workers, now).expect("a poll is due");
            self.begin_tenure(&mut state);
            if poll.lock().frozen.is_none() {
                workers.prepare(&poll.thread);
            }
            self.end_slice(state, task, &poll);
            self.run();
            // A program may count on these to flush what its polls have left on this thread.
            self.call_hook(workers.config.on_park.as_ref());
            self.call_hook(workers.config.on_unpark.as_ref());

            let mut state = worker.lock();
            if state.watch.standby != Standby::None {
                return;
            }
            state.watch.standby = Standby::Called;
        }
    }

    /// Has the standby take over after `delay`, if the poll that is running has not ended by then.
    fn call_standby(&self, delay: Nanos, mark: impl FnOnce(&mut State)) -> bool {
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
    pub(super) fn set_alarm(&self) {
        if self.workers.preempts() && !self.workers.clock.is_paused() {
            self.call_standby(SLICE, |_| {});
        }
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
            let step = time.min(self.simulated_turn_end() - clock.now());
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
