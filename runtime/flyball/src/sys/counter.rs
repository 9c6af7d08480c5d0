//! The processor's counter, which is read at under half the cost of the system's clock.
//!
//! Its rate is learnt while the program runs, from readings beside the system's clock, so that no
//! start waits for a calibration. Until then, and where the counter is not steady, there is no rate.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{LazyLock, Mutex};
use std::time::{Duration, Instant};

use flyball_control::Nanos;

pub(crate) use machine::ticks;

/// The fractional bits of a [`Rate`], so that rounding it costs under a part in a billion.
const RATE_BITS: u32 = 32;

/// A reading is off by some tens of nanoseconds, which is a part in 10,000 of this.
const SHORTEST_SPAN: Duration = Duration::from_micros(500);

/// Two spans in a row must give the same rate, to one part in this many. They do not if the thread
/// lost its core in the middle of a reading, or the machine slept, or either clock stepped.
const AGREEMENT: u64 = 2000;

/// Zero until it is known.
static RATE: AtomicU64 = AtomicU64::new(0);

/// The nanoseconds in 2^[`RATE_BITS`] ticks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Rate(u64);

impl Rate {
    #[inline]
    pub(crate) fn known() -> Option<Self> {
        Some(Self(RATE.load(Relaxed))).filter(|rate| rate.0 != 0)
    }

    #[inline]
    pub(crate) fn time_of(self, ticks: u64) -> Nanos {
        ((u128::from(ticks) * u128::from(self.0)) >> RATE_BITS) as Nanos
    }
}

/// Takes one reading towards the rate, and never waits.
#[cold]
pub(crate) fn calibrate() {
    static IS_STEADY: LazyLock<bool> = LazyLock::new(machine::is_steady);
    static CALIBRATION: Mutex<Calibration> = Mutex::new(Calibration::NEW);

    if !*IS_STEADY {
        return;
    }
    let Ok(mut calibration) = CALIBRATION.try_lock() else {
        return;
    };
    if let Some(rate) = calibration.add(Instant::now(), ticks()) {
        RATE.store(rate.0, Relaxed);
    }
}

struct Calibration {
    span_start: Option<(Instant, u64)>,
    last_spans_rate: Option<u64>,
}

impl Calibration {
    const NEW: Self = Self {
        span_start: None,
        last_spans_rate: None,
    };

    fn add(&mut self, time: Instant, ticks: u64) -> Option<Rate> {
        let (start_time, start_ticks) = *self.span_start.get_or_insert((time, ticks));
        let span = time.saturating_duration_since(start_time);
        if span < SHORTEST_SPAN {
            return None;
        }
        self.span_start = Some((time, ticks));
        let rate = (span.as_nanos() << RATE_BITS)
            .checked_div(ticks.saturating_sub(start_ticks).into())
            .and_then(|rate| u64::try_from(rate).ok());
        let (earlier, later) = std::mem::replace(&mut self.last_spans_rate, rate).zip(rate)?;
        (earlier.abs_diff(later) <= later / AGREEMENT).then(|| Rate(earlier.midpoint(later)))
    }
}

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod machine {
    use std::arch::x86_64::{__cpuid, _rdtsc};

    const HIGHEST_LEAF: u32 = 0x8000_0000;
    const POWER_MANAGEMENT_LEAF: u32 = 0x8000_0007;
    const INVARIANT_COUNTER: u32 = 1 << 8;

    #[inline]
    pub(crate) fn ticks() -> u64 {
        // SAFETY: every x86-64 processor has this instruction, and it touches no memory.
        unsafe { _rdtsc() }
    }

    /// Whether the counter keeps one rate, whatever the core's speed and sleep.
    #[allow(unused_unsafe, reason = "`__cpuid` is unsafe in Rust 1.85")]
    pub(super) fn is_steady() -> bool {
        // SAFETY: as for `ticks`.
        let leaf = |number| unsafe { __cpuid(number) };
        leaf(HIGHEST_LEAF).eax >= POWER_MANAGEMENT_LEAF
            && leaf(POWER_MANAGEMENT_LEAF).edx & INVARIANT_COUNTER != 0
    }
}

#[cfg(all(target_arch = "aarch64", any(target_os = "linux", target_os = "macos")))]
#[allow(unsafe_code)]
mod machine {
    #[inline]
    pub(crate) fn ticks() -> u64 {
        let ticks;
        // SAFETY: these systems let a program read the register, and that touches no memory.
        unsafe { std::arch::asm!("mrs {}, cntvct_el0", out(reg) ticks, options(nomem, nostack)) };
        ticks
    }

    pub(super) fn is_steady() -> bool {
        true
    }
}

#[cfg(not(any(
    target_arch = "x86_64",
    all(target_arch = "aarch64", any(target_os = "linux", target_os = "macos"))
)))]
mod machine {
    pub(crate) fn ticks() -> u64 {
        0
    }

    pub(super) fn is_steady() -> bool {
        false
    }
}

#[cfg(all(test, not(flyball_loom)))]
mod tests {
    use super::*;

    /// Gives readings of (microseconds, ticks), and returns the index of the one that settles the
    /// rate, with the nanoseconds that it makes of 4,000 ticks.
    fn settle(readings: &[(u64, u64)]) -> Option<(usize, Nanos)> {
        let (start, mut calibration) = (Instant::now(), Calibration::NEW);
        let mut readings = readings.iter().enumerate();
        readings.find_map(|(index, &(micros, ticks))| {
            let rate = calibration.add(start + Duration::from_micros(micros), ticks)?;
            Some((index, rate.time_of(4000)))
        })
    }

    fn at_two_gigahertz(micros: u64) -> (u64, u64) {
        (micros, micros * 2000)
    }

    #[test]
    fn two_spans_that_agree_give_the_rate() {
        let readings = [0, 100, 499, 500, 900, 1000].map(at_two_gigahertz);
        assert_eq!(settle(&readings), Some((5, 2000)));
    }

    #[test]
    fn a_reading_that_was_interrupted_is_outvoted() {
        let mut readings = [0, 500, 1000, 1500, 2000].map(at_two_gigahertz);
        readings[1].1 += 20_000;
        assert_eq!(settle(&readings), Some((4, 2000)));
    }

    #[test]
    fn a_counter_that_stands_or_goes_back_gives_no_rate() {
        assert_eq!(settle(&[(0, 7), (500, 7), (1000, 7), (1500, 7)]), None);
        assert_eq!(settle(&[(0, 9), (500, 8), (1000, 7), (1500, 6)]), None);
    }
}
