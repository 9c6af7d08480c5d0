//! How soon a worker's standby takes over from a poll, given what the worker has met lately.
//!
//! A look at every slice costs a busy worker up to a fifth of its time, and each take-over costs
//! several changes of thread. So the watch is that close only where it buys latency.

use flyball_control::Nanos;
use flyball_control::tuning::SLICE;

const MILLISECOND: Nanos = 1_000_000;

/// Being alert costs a timer for every batch, so it takes polls of this length.
pub(super) const ALERTING_POLL: Nanos = 3 * SLICE;

/// Each adds this many times its length to the alert, so polls that take a hundredth of the time
/// keep it up. The first millisecond of them does not count, which leaves out a stray one.
const ALERT_FACTOR: Nanos = 100;
const ALERT_THRESHOLD: Nanos = ALERT_FACTOR * MILLISECOND;
const LONGEST_ALERT: Nanos = 2000 * MILLISECOND;

/// While long polls take under one part in this many of the time, few wakes find one under way.
const FREQUENT_FACTOR: Nanos = 10;
const PATIENCE_WITH_FEW: Nanos = 4 * SLICE;

/// With no I/O, timer or other thread to serve for this long, only budgets need preemption. They
/// are given out by the round, whose default length this patience is.
const QUIET: Nanos = 100 * MILLISECOND;
const PATIENCE_IN_QUIET: Nanos = MILLISECOND;

/// Polls that wait for a lock more often than this most likely wait for suspended ones. Preemption
/// then only stretches the time for which that lock is held. A few in a row do not count.
const LOCK_WAIT_SPACING: Nanos = 20 * MILLISECOND;
const STRAY_LOCK_WAITS: Nanos = 4;
const LONGEST_CONVOY: Nanos = 500 * MILLISECOND;

#[derive(Default)]
pub(super) struct Alertness {
    alert_until: Nanos,
    frequent_until: Nanos,
    quiet_from: Nanos,
    convoy_until: Nanos,
}

fn extend(until: &mut Nanos, by: Nanos, longest: Nanos, now: Nanos) {
    *until = (now.max(*until).saturating_add(by)).min(now + longest);
}

impl Alertness {
    /// Notes `cpu` more of a poll that is at least [`ALERTING_POLL`] long.
    pub(super) fn note_long_poll(&mut self, cpu: Nanos, now: Nanos) {
        for (until, factor) in [
            (&mut self.alert_until, ALERT_FACTOR),
            (&mut self.frequent_until, FREQUENT_FACTOR),
        ] {
            let longest = LONGEST_ALERT / ALERT_FACTOR * factor;
            extend(until, cpu.saturating_mul(factor), longest, now);
        }
    }

    /// Notes a wake or a spawn that did not come from one of the worker's own polls.
    #[inline]
    pub(super) fn note_event(&mut self, now: Nanos) {
        self.quiet_from = now + QUIET;
    }

    pub(super) fn note_lock_wait(&mut self, now: Nanos) {
        extend(
            &mut self.convoy_until,
            LOCK_WAIT_SPACING,
            LONGEST_CONVOY,
            now,
        );
    }

    /// How long a poll may keep the worker, whose next timer is at `timer`. With `None` the worker
    /// is not alert, and only the watchdog looks.
    #[inline]
    pub(super) fn patience(&self, timer: Nanos, now: Nanos) -> Option<Nanos> {
        let is_convoy = now + STRAY_LOCK_WAITS * LOCK_WAIT_SPACING < self.convoy_until;
        if now + ALERT_THRESHOLD >= self.alert_until || is_convoy {
            None
        } else if now >= self.quiet_from && timer > now + PATIENCE_IN_QUIET {
            Some(PATIENCE_IN_QUIET)
        } else if now >= self.frequent_until {
            Some(PATIENCE_WITH_FEW)
        } else {
            Some(SLICE)
        }
    }
}

#[cfg(all(test, not(flyball_loom)))]
mod tests {
    use super::*;

    const MS: Nanos = MILLISECOND;
    const END: Nanos = 12_000 * MS;

    /// A worker just before the next of many polls of 1 ms.
    fn with_a_poll_every(period: Nanos) -> Alertness {
        let mut alertness = Alertness::default();
        (0..END / period).for_each(|poll| alertness.note_long_poll(MS, poll * period));
        alertness.note_event(END);
        alertness
    }

    #[test]
    fn the_watch_is_closer_the_more_time_long_polls_take() {
        let patience = |period| with_a_poll_every(period * MS).patience(Nanos::MAX, END);
        let expected = [Some(SLICE), Some(4 * SLICE), Some(4 * SLICE), None];
        assert_eq!([8, 12, 80, 120].map(patience), expected);
    }

    #[test]
    fn with_nothing_to_serve_a_poll_may_take_a_round() {
        let alertness = with_a_poll_every(MS);
        assert_eq!(alertness.patience(Nanos::MAX, END + 99 * MS), Some(SLICE));
        assert_eq!(alertness.patience(Nanos::MAX, END + 100 * MS), Some(MS));
        assert_eq!(
            alertness.patience(END + 101 * MS, END + 100 * MS),
            Some(SLICE)
        );
    }

    #[test]
    fn frequent_waits_for_a_lock_end_the_watch_for_a_while() {
        let mut alertness = with_a_poll_every(MS);
        (0..4).for_each(|_| alertness.note_lock_wait(END));
        assert_eq!(alertness.patience(Nanos::MAX, END), Some(SLICE));
        alertness.note_lock_wait(END);
        assert_eq!(alertness.patience(Nanos::MAX, END), None);
        assert_eq!(alertness.patience(Nanos::MAX, END + 20 * MS), Some(SLICE));
    }
}
