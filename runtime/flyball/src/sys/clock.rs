//! A runtime's time, in nanoseconds since it was built: real, or virtual while paused.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

use flyball_control::{Nanos, nanos};

use super::counter::{self, Rate};

/// Whether any clock in the process has been paused. Until then, reading the time needs no
/// runtime.
static EVER_PAUSED: AtomicBool = AtomicBool::new(false);

/// The virtual clock stops here, at about 146 years, so that sums of its times cannot overflow.
pub(crate) const END_OF_TIME: Nanos = 1 << 62;

pub(crate) fn ever_paused() -> bool {
    EVER_PAUSED.load(Relaxed)
}

#[derive(Debug)]
pub(crate) struct Clock {
    origin: Instant,
    paused: AtomicBool,
    /// The time while paused.
    virtual_now: AtomicU64,
    /// What pauses have added to real time.
    offset: AtomicI64,
    /// Blocking jobs under way. A paused clock does not skip ahead of them.
    holds: AtomicUsize,
}

/// Reads the time from the processor's [`counter`], once the rate of that is known.
///
/// It is set by the system's clock many times a millisecond, so an error in the counter's rate,
/// or a step between cores, never builds up.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stopwatch {
    ticks: u64,
    time: Nanos,
}

impl Stopwatch {
    /// The time at which it was set.
    pub(crate) fn set_at(self) -> Nanos {
        self.time
    }
}

impl Clock {
    pub(crate) fn new(paused: bool) -> Self {
        EVER_PAUSED.fetch_or(paused, Relaxed);
        Self {
            origin: Instant::now(),
            paused: AtomicBool::new(paused),
            virtual_now: AtomicU64::new(0),
            offset: AtomicI64::new(0),
            holds: AtomicUsize::new(0),
        }
    }

    #[inline]
    pub(crate) fn is_paused(&self) -> bool {
        self.paused.load(Acquire)
    }

    /// The exact time, which timers go by.
    #[inline]
    pub(crate) fn now(&self) -> Nanos {
        if self.is_paused() {
            return self.virtual_now.load(Relaxed);
        }
        nanos(self.origin.elapsed()).saturating_add_signed(self.offset.load(Relaxed))
    }

    pub(crate) fn stopwatch(&self) -> Stopwatch {
        if Rate::known().is_none() {
            counter::calibrate();
        }
        Stopwatch {
            time: self.now(),
            ticks: counter::ticks(),
        }
    }

    #[inline]
    pub(crate) fn read(&self, stopwatch: Stopwatch) -> Nanos {
        if self.is_paused() {
            return self.virtual_now.load(Relaxed);
        }
        match Rate::known() {
            Some(rate) => {
                stopwatch.time + rate.time_of(counter::ticks().saturating_sub(stopwatch.ticks))
            }
            None => self.read_without_counter(stopwatch),
        }
    }

    /// The system's clock may step back, which a stopwatch must not.
    #[cold]
    fn read_without_counter(&self, stopwatch: Stopwatch) -> Nanos {
        self.now().max(stopwatch.time)
    }

    #[inline]
    pub(crate) fn time_of(&self, instant: Instant) -> Nanos {
        nanos(instant.saturating_duration_since(self.origin))
    }

    /// How long before this clock started `instant` was.
    pub(crate) fn time_before_start(&self, instant: Instant) -> Nanos {
        nanos(self.origin.saturating_duration_since(instant))
    }

    pub(crate) fn instant_at(&self, time: Nanos) -> Instant {
        self.origin + Duration::from_nanos(time.min(END_OF_TIME))
    }

    pub(crate) fn pause(&self) {
        EVER_PAUSED.store(true, Relaxed);
        self.virtual_now.store(self.now(), Relaxed);
        self.paused.store(true, Release);
    }

    pub(crate) fn resume(&self) {
        let real = nanos(self.origin.elapsed());
        self.offset.store(
            self.virtual_now.load(Relaxed).wrapping_sub(real) as i64,
            Relaxed,
        );
        self.paused.store(false, Release);
    }

    /// Moves a paused clock forward to `time`.
    pub(crate) fn advance_to(&self, time: Nanos) {
        self.virtual_now.fetch_max(time.min(END_OF_TIME), Relaxed);
    }

    pub(crate) fn hold(&self) {
        self.holds.fetch_add(1, Relaxed);
    }

    pub(crate) fn release(&self) {
        self.holds.fetch_sub(1, Release);
    }

    pub(crate) fn is_held(&self) -> bool {
        self.holds.load(Acquire) > 0
    }
}
