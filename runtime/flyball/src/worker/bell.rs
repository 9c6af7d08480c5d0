//! When the watchdog wakes: at its ticks while the workers are busy, and when one asks for a look.
//!
//! It sleeps for as long as the workers do, and through their short spells of work. A worker that
//! wakes sets the alarm for the first tick, and the last to park clears it. So a mostly idle program
//! wakes one thread for each event, as it does on tokio.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use flyball_control::{Nanos, nanos};

use crate::sys::alarm::Alarm;
use crate::sys::clock::Clock;
use crate::sys::signal::Signal;
use crate::sys::sync::{AtomicBool, Mutex, MutexGuard, keep_order};

/// The watchdog looks twice in each stall threshold, within these bounds. The upper one is the
/// pace of the balance loop.
pub(crate) const TICK_RANGE: (Duration, Duration) =
    (Duration::from_micros(100), Duration::from_millis(5));

/// To set and clear the alarm more often than this in a tick costs more than the tick does.
const MOST_CLEARINGS: u32 = 5;

const NEVER: Nanos = Nanos::MAX;

pub(crate) struct WatchdogBell {
    /// Raising it ends a wait at once.
    pub(crate) signal: Signal,
    pub(crate) tick: Duration,
    asleep: AtomicBool,
    shared: Arc<Shared>,
}

struct Shared {
    clock: Arc<Clock>,
    alarm: LazyLock<Alarm>,
    /// The alarm changes only under this lock.
    plan: Mutex<Plan>,
}

struct Plan {
    tick: Nanos,
    /// For each worker, when it wants its poll looked at.
    looks: Box<[Nanos]>,
    is_rung: bool,
    /// The earliest of those, which the alarm is set for.
    armed: Nanos,
    clearings: u32,
    counted_until: Nanos,
}

impl Shared {
    fn arm(&self, mut plan: MutexGuard<'_, Plan>) {
        let earliest = plan.looks.iter().fold(plan.tick, |a, &b| a.min(b));
        let due = if plan.is_rung { 0 } else { earliest };
        match due {
            _ if std::mem::replace(&mut plan.armed, due) == due => {}
            NEVER => self.alarm.clear(),
            _ => (self.alarm).set(Duration::from_nanos(due.saturating_sub(self.clock.now()))),
        }
    }
}

impl WatchdogBell {
    pub(super) fn new(clock: Arc<Clock>, workers: usize, stall_threshold: Duration) -> Self {
        let plan = Plan {
            tick: NEVER,
            looks: vec![NEVER; workers].into(),
            is_rung: false,
            armed: NEVER,
            clearings: 0,
            counted_until: 0,
        };
        let shared = Arc::new(Shared {
            clock,
            alarm: LazyLock::new(Alarm::new),
            plan: Mutex::new(plan),
        });
        let rung = Arc::clone(&shared);
        let ring = move || {
            let mut plan = rung.plan.lock();
            plan.is_rung = true;
            rung.arm(plan);
        };
        Self {
            signal: Signal::new(Some(Box::new(ring))),
            tick: (stall_threshold / 2).clamp(TICK_RANGE.0, TICK_RANGE.1),
            asleep: AtomicBool::new(false),
            shared,
        }
    }

    /// Opens the alarm's descriptor, so that it does not appear later in a program that counts.
    pub(crate) fn prepare(&self) {
        LazyLock::force(&self.shared.alarm);
    }

    /// Called after whatever ends the runtime's rest. The watchdog then looks within a tick.
    pub(crate) fn note_activity(&self) {
        keep_order();
        if self.asleep.load(SeqCst) {
            let mut plan = self.shared.plan.lock();
            if plan.tick == NEVER {
                plan.tick = self.shared.clock.now() + nanos(self.tick);
                self.shared.arm(plan);
            }
        }
    }

    /// Asks for a look at `time` in place of the worker's last wish, or takes that back. Returns
    /// `false` rather than wait, since a tick makes up for a lost wish.
    pub(super) fn want_look(&self, worker: usize, time: Option<Nanos>) -> bool {
        let plan = self.shared.plan.try_lock().map(|mut plan| {
            plan.looks[worker] = time.unwrap_or(NEVER);
            self.shared.arm(plan);
        });
        plan.is_some()
    }

    /// Called by a worker that is about to park, and will call `note_activity` before it polls.
    pub(crate) fn note_rest(&self, now: Nanos, is_all_else_at_rest: impl FnOnce() -> bool) {
        if !self.asleep.load(SeqCst) {
            return;
        }
        let mut plan = self.shared.plan.lock();
        if now >= plan.counted_until {
            (plan.clearings, plan.counted_until) = (0, now + nanos(self.tick));
        }
        // Whatever is at rest under this lock takes it when it wakes, and sets the alarm again.
        // A watchdog that has woken meanwhile needs its tick, since nobody would set that again.
        let may_clear = self.asleep.load(SeqCst) && plan.tick != NEVER;
        if may_clear && plan.clearings < MOST_CLEARINGS && is_all_else_at_rest() {
            plan.tick = NEVER;
            plan.clearings += 1;
            self.shared.arm(plan);
        }
    }

    /// Waits for `delay` at most.
    pub(crate) fn wait(&self, delay: Duration) {
        let mut plan = self.shared.plan.lock();
        plan.tick = self.shared.clock.now() + nanos(delay);
        self.shared.arm(plan);
        self.signal.park_in(|| self.shared.alarm.wait());
        self.strike_off_what_is_due();
    }

    /// Sleeps if the runtime is at rest, and returns whether it was.
    pub(crate) fn sleep_if(&self, is_at_rest: impl Fn() -> bool) -> bool {
        if !is_at_rest() {
            return false;
        }
        let mut plan = self.shared.plan.lock();
        // The alarm may still be set for a tick that the signal has overtaken.
        plan.armed = 0;
        self.shared.arm(plan);
        // A worker that wakes either sees this flag, or is seen by the second look.
        self.asleep.store(true, SeqCst);
        keep_order();
        if is_at_rest() {
            self.signal.park_in(|| self.shared.alarm.wait_at_door());
        }
        self.asleep.store(false, SeqCst);
        self.strike_off_what_is_due();
        true
    }

    fn strike_off_what_is_due(&self) {
        let (mut plan, now) = (self.shared.plan.lock(), self.shared.clock.now());
        (plan.tick, plan.is_rung, plan.armed) = (NEVER, false, NEVER);
        let due = plan.looks.iter_mut().filter(|look| **look <= now);
        due.for_each(|look| *look = NEVER);
    }
}
