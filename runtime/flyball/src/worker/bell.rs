//! Lets the watchdog sleep for as long as the workers do, and through their short spells of work.
//!
//! A worker that wakes sets an alarm for the watchdog's first look, and the last to park clears
//! it. So a mostly idle program wakes one thread for each event, as it does on tokio.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use flyball_control::{Nanos, nanos};

use crate::sys::alarm::Alarm;
use crate::sys::signal::Signal;
use crate::sys::sync::{AtomicBool, Mutex, keep_order};

/// The watchdog looks twice in each stall threshold, within these bounds. The upper one is the
/// pace of the balance loop.
pub(crate) const TICK_RANGE: (Duration, Duration) =
    (Duration::from_micros(100), Duration::from_millis(5));

/// To set and clear the alarm more often than this in a tick costs more than the tick does.
const MOST_CLEARINGS: u32 = 5;

pub(crate) struct WatchdogBell {
    /// Raising it ends a sleep at once.
    pub(crate) signal: Signal,
    pub(crate) tick: Duration,
    asleep: AtomicBool,
    sleep: Arc<Sleep>,
}

struct Sleep {
    alarm: LazyLock<Alarm>,
    /// The alarm changes only under this lock.
    state: Mutex<SleepState>,
}

#[derive(Default)]
struct SleepState {
    setting: Setting,
    clearings: u32,
    counted_until: Nanos,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Setting {
    #[default]
    Off,
    ForLook,
    ForSignal,
}

impl WatchdogBell {
    pub(super) fn new(stall_threshold: Duration) -> Self {
        let sleep = Arc::new(Sleep {
            alarm: LazyLock::new(Alarm::new),
            state: Mutex::new(SleepState::default()),
        });
        let rung = Arc::clone(&sleep);
        let ring = move || {
            let mut state = rung.state.lock();
            state.setting = Setting::ForSignal;
            rung.alarm.set(Duration::ZERO);
        };
        Self {
            signal: Signal::new(Some(Box::new(ring))),
            tick: (stall_threshold / 2).clamp(TICK_RANGE.0, TICK_RANGE.1),
            asleep: AtomicBool::new(false),
            sleep,
        }
    }

    /// Opens the alarm's descriptors, so that they do not appear later in a program that counts.
    pub(crate) fn prepare(&self) {
        LazyLock::force(&self.sleep.alarm);
    }

    /// Called after whatever ends the runtime's rest. The watchdog then looks within a tick.
    pub(crate) fn note_activity(&self) {
        keep_order();
        if self.asleep.load(SeqCst) {
            let mut state = self.sleep.state.lock();
            if state.setting == Setting::Off {
                state.setting = Setting::ForLook;
                self.sleep.alarm.set(self.tick);
            }
        }
    }

    /// Called by a worker that is about to park, and will call `note_activity` before it polls.
    pub(crate) fn note_rest(&self, now: Nanos, is_all_else_at_rest: impl FnOnce() -> bool) {
        if !self.asleep.load(SeqCst) {
            return;
        }
        let mut state = self.sleep.state.lock();
        if now >= state.counted_until {
            (state.clearings, state.counted_until) = (0, now + nanos(self.tick));
        }
        // Whatever is at rest under this lock takes it when it wakes, and sets the alarm again.
        let may_clear = state.setting == Setting::ForLook && state.clearings < MOST_CLEARINGS;
        if may_clear && is_all_else_at_rest() {
            state.setting = Setting::Off;
            state.clearings += 1;
            self.sleep.alarm.clear();
        }
    }

    /// Sleeps if the runtime is at rest, and returns whether it was.
    pub(crate) fn sleep_if(&self, is_at_rest: impl Fn() -> bool) -> bool {
        if !is_at_rest() {
            return false;
        }
        let mut state = self.sleep.state.lock();
        state.setting = Setting::Off;
        self.sleep.alarm.clear();
        drop(state);
        // A worker that wakes either sees this flag, or is seen by the second look.
        self.asleep.store(true, SeqCst);
        keep_order();
        if is_at_rest() {
            self.signal.park_in(|| self.sleep.alarm.wait_at_door());
        }
        self.asleep.store(false, SeqCst);
        true
    }
}
