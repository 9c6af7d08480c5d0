//! Suspension on the virtual clock. The poll and its worker take strict turns, so a run is exact.

use flyball_control::Nanos;

use crate::sys::clock::Clock;
use crate::sys::sync::{Condvar, Mutex};
use crate::sys::{excused, mutex};

pub(crate) struct Simulated {
    used: mutex::Mutex<Nanos>,
    turn: Mutex<Turn>,
    changed: Condvar,
}

#[derive(Default)]
struct Turn {
    until: Nanos,
    is_over: bool,
    is_released: bool,
}

impl Simulated {
    pub(super) fn new() -> Self {
        Self {
            used: mutex::Mutex::new(0),
            turn: Mutex::new(Turn::default()),
            changed: Condvar::default(),
        }
    }

    pub(super) fn used(&self) -> Nanos {
        *self.used.lock()
    }

    /// Moves the clock on as this thread's work.
    pub(crate) fn compute(&self, clock: &Clock, time: Nanos) {
        let mut used = self.used.lock();
        *used = used.saturating_add(time);
        clock.advance_to(clock.now().saturating_add(time));
    }

    /// For the poll: waits until it may compute, and returns up to when.
    pub(crate) fn wait_for_turn(&self, clock: &Clock) -> Nanos {
        let (mut turn, start) = (self.turn.lock(), clock.now());
        while turn.until <= clock.now() {
            if turn.is_released {
                return Nanos::MAX;
            }
            turn.is_over = true;
            self.changed.notify_all();
            turn = self.changed.wait(turn, None).0;
        }
        excused::add(clock.now() - start);
        turn.until
    }

    /// For the poll: says that it has returned, or is about to block.
    pub(crate) fn end_turn(&self) {
        let mut turn = self.turn.lock();
        (turn.until, turn.is_over) = (0, true);
        self.changed.notify_all();
    }

    /// Lets the poll compute up to a time that is still to come, and waits until it has.
    pub(crate) fn run_until(&self, until: Nanos) {
        let mut turn = self.turn.lock();
        (turn.until, turn.is_over) = (until, false);
        self.changed.notify_all();
        while !turn.is_over && !turn.is_released {
            turn = self.changed.wait(turn, None).0;
        }
    }

    /// Lets the poll run to its end.
    pub(crate) fn release(&self) {
        self.turn.lock().is_released = true;
        self.changed.notify_all();
    }
}
