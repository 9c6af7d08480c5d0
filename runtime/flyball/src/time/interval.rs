//! Ticks at a fixed period.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use crate::time::{Instant, Sleep, sleep_until};

/// A tick this late is jitter, not a miss. Tokio allows the same.
const TOLERANCE: Duration = Duration::from_millis(5);

/// The most periods that the tolerance spans. It is what [`TOLERANCE`] comes to at tokio's
/// resolution of 1 ms, and keeps shorter periods from bursting through hundreds of ticks.
const TOLERANCE_IN_PERIODS: u32 = 5;

/// Ticks now, and then once every `period`.
///
/// For work with a deadline, use a [`Periodic`](crate::Periodic) task, which the scheduler plans
/// for.
///
/// ```
/// use flyball::time::{Duration, interval};
///
/// # #[flyball::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() {
/// let mut ticks = interval(Duration::from_micros(250));
/// let first = ticks.tick().await;
/// assert_eq!(ticks.tick().await - first, Duration::from_micros(250));
/// # }
/// ```
///
/// # Panics
///
/// If `period` is zero, or outside a runtime.
#[track_caller]
pub fn interval(period: Duration) -> Interval {
    interval_at(Instant::now(), period)
}

/// Ticks at `start`, and then once every `period`.
///
/// # Panics
///
/// If `period` is zero, or outside a runtime.
#[track_caller]
pub fn interval_at(start: Instant, period: Duration) -> Interval {
    assert!(!period.is_zero(), "`period` must be non-zero.");
    Interval {
        delay: sleep_until(start),
        period,
        tolerance: TOLERANCE.min(period.saturating_mul(TOLERANCE_IN_PERIODS)),
        missed_tick_behavior: MissedTickBehavior::default(),
    }
}

/// When an [`Interval`] ticks next, after a tick that was missed.
///
/// A tick is missed if it is taken more than 5 ms late, or more than five periods late if that is
/// less. The missed tick itself is always delivered at once.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub enum MissedTickBehavior {
    /// Keeps the schedule, and delivers every overdue tick without waiting.
    #[default]
    Burst,
    /// Starts a new schedule, one period from the moment that the missed tick was taken.
    Delay,
    /// Keeps the schedule, and leaves out the other overdue ticks.
    Skip,
}

/// A source of ticks, from [`interval`] or [`interval_at`].
#[derive(Debug)]
pub struct Interval {
    delay: Sleep,
    period: Duration,
    tolerance: Duration,
    missed_tick_behavior: MissedTickBehavior,
}

impl Interval {
    /// Takes a tick for missed only after the full tolerance, however short the period.
    #[doc(hidden)] // For flyball-tokio.
    pub fn with_full_tolerance(mut self) -> Self {
        self.tolerance = TOLERANCE;
        self
    }

    /// Waits for the next tick, and returns the instant at which it was due.
    ///
    /// Cancelling this loses no tick.
    pub async fn tick(&mut self) -> Instant {
        poll_fn(|cx| self.poll_tick(cx)).await
    }

    /// Polls for the next tick. Only the waker of the latest call is woken.
    pub fn poll_tick(&mut self, cx: &mut Context<'_>) -> Poll<Instant> {
        ready!(Pin::new(&mut self.delay).poll(cx));
        let due = self.delay.deadline();
        self.reset_at(self.tick_after(due));
        Poll::Ready(due)
    }

    fn tick_after(&self, due: Instant) -> Instant {
        let period = self.period;
        let on_schedule = due.saturating_add(period);
        if self.missed_tick_behavior == MissedTickBehavior::Burst {
            return on_schedule;
        }
        let now = Instant::now();
        let lateness = now - due;
        if lateness <= self.tolerance {
            on_schedule
        } else if self.missed_tick_behavior == MissedTickBehavior::Delay {
            now.saturating_add(period)
        } else {
            let into_period = lateness.as_nanos() % period.as_nanos();
            let into_period = Duration::from_nanos(into_period.try_into().unwrap_or(u64::MAX));
            now.saturating_add(period - into_period)
        }
    }

    /// Moves the next tick to one period from now.
    pub fn reset(&mut self) {
        self.reset_after(self.period);
    }

    /// Moves the next tick to now.
    pub fn reset_immediately(&mut self) {
        self.reset_at(Instant::now());
    }

    /// Moves the next tick to `after` from now.
    pub fn reset_after(&mut self, after: Duration) {
        self.reset_at(Instant::now().saturating_add(after));
    }

    /// Moves the next tick to `deadline`. One in the past counts as a late tick.
    pub fn reset_at(&mut self, deadline: Instant) {
        Pin::new(&mut self.delay).reset(deadline);
    }

    /// What happens after a missed tick.
    pub fn missed_tick_behavior(&self) -> MissedTickBehavior {
        self.missed_tick_behavior
    }

    /// Sets what happens after a missed tick.
    pub fn set_missed_tick_behavior(&mut self, behavior: MissedTickBehavior) {
        self.missed_tick_behavior = behavior;
    }

    /// The time between ticks.
    pub fn period(&self) -> Duration {
        self.period
    }
}
