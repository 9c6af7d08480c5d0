//! Keeps tokio's clock in step with a paused Flyball clock.
//!
//! Tokio's clock is paused too, and leads each skip. Only tokio knows whether file I/O is under
//! way, which must hold the clock, and when its own next timer is due.

use std::pin::pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Waker};
use std::time::Duration;

use parking_lot::Mutex;
use real_tokio::time::Instant;

use super::TokioDriver;

/// How often I/O is checked while a blocking job holds the clock.
const HELD_PARK: Duration = Duration::from_millis(1);

pub(super) struct Clock {
    paused: AtomicBool,
    /// How far tokio's clock is ahead, since it skips to whole milliseconds.
    lead: Mutex<Duration>,
}

impl Clock {
    pub(super) fn new(paused: bool) -> Self {
        Self {
            paused: paused.into(),
            lead: Mutex::default(),
        }
    }

    pub(super) fn is_paused(&self) -> bool {
        self.paused.load(Relaxed)
    }
}

impl TokioDriver {
    /// Pauses or resumes tokio's clock.
    pub(crate) fn set_paused(&self, paused: bool) {
        let _context = self.tokio.enter();
        match (self.clock.paused.swap(paused, Relaxed), paused) {
            (false, true) => real_tokio::time::pause(),
            (true, false) => real_tokio::time::resume(),
            _ => {}
        }
    }

    /// Moves tokio's clock forward, if it is paused.
    pub(crate) fn advance(&self, duration: Duration) {
        if self.clock.is_paused() {
            let _context = self.tokio.enter();
            // The first poll moves the clock. The rest is a yield.
            let advance = pin!(real_tokio::time::advance(duration));
            let _ = advance.poll(&mut Context::from_waker(Waker::noop()));
        }
    }

    /// Parks outside tokio, which would take a park in it as leave to skip.
    pub(super) fn park_with_clock_held(&self) {
        self.with_reactor(|reactor| reactor.nap(&self.doorbell, HELD_PARK));
        self.doorbell.reset();
    }

    /// Lets tokio skip up to `limit`, and returns how far Flyball's clock is to follow.
    pub(super) fn skip_with_tokio(&self, limit: Option<Duration>) -> Duration {
        let _context = self.tokio.enter();
        let (start, lead) = (Instant::now(), *self.clock.lead.lock());
        // A library's task must not run on before Flyball's clock has caught up.
        self.doorbell.ring_for_libraries(true);
        let is_idle = self.with_reactor(|reactor| {
            match limit {
                Some(limit) if limit <= lead => return reactor.turn_finds_no_work(),
                Some(limit) => reactor.sleep(&self.doorbell, limit - lead),
                None => reactor.wait(&self.doorbell),
            }
            false
        });
        let rang = self.doorbell.reset();
        let skipped = start.elapsed();
        if skipped.is_zero() && (rang || !is_idle) {
            return Duration::ZERO;
        }
        let followed = (lead + skipped).min(limit.unwrap_or(Duration::MAX));
        *self.clock.lead.lock() = lead + skipped - followed;
        followed
    }
}
