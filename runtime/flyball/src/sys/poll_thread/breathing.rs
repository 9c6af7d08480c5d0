//! Lets a thread that a limit has suspended run for an instant now and then, within that limit.
//!
//! It may hold a lock that a thread outside the runtime wants, which nothing here could see. A
//! signal from its CPU clock comes only at a tick of the kernel. So it wakes just before a tick,
//! and takes its time as many short *breaths* in place of one whole tick after a long wait.

use flyball_control::Nanos;

/// It wakes this long before the tick. About half of that goes to the wake itself.
const LEAD: Nanos = 200_000;

/// With less left, it might miss the tick and run to the next.
const LEAST_LEAD: Nanos = LEAD / 4;

/// A suspended thread's reasons to breathe or not.
#[derive(Clone, Copy)]
pub(super) struct Lungs {
    /// The fraction of a core that it may use meanwhile.
    pub(super) share: f64,
    /// Since it first stopped: the time, and its CPU time.
    pub(super) waited: Nanos,
    pub(super) used: Nanos,
    /// The kernel's period, and the time since one of its ticks.
    pub(super) tick: Nanos,
    pub(super) since_tick: Nanos,
}

impl Lungs {
    /// How long it should sleep before a breath. Zero means that one is due.
    pub(super) fn wait(self) -> Option<Nanos> {
        if self.share <= 0.0 || self.tick <= LEAD {
            return None;
        }
        let earned_in =
            (((self.used + LEAD) as f64 / self.share) as Nanos).saturating_sub(self.waited);
        let to_tick = self.tick - self.since_tick % self.tick;
        if earned_in <= to_tick && (LEAST_LEAD..=LEAD).contains(&to_tick) {
            return Some(0);
        }
        let ticks_after = (earned_in.max(LEAD + 1).saturating_sub(to_tick)).div_ceil(self.tick);
        Some(
            ticks_after
                .saturating_mul(self.tick)
                .saturating_add(to_tick)
                - LEAD,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Nanos = 1_000_000;

    fn wait(share: f64, used: Nanos, waited: Nanos) -> Option<Nanos> {
        let (tick, since_tick) = (4 * MS, waited);
        Lungs {
            share,
            waited,
            used,
            tick,
            since_tick,
        }
        .wait()
    }

    #[test]
    fn a_breath_begins_just_before_the_first_tick_that_the_share_allows() {
        assert_eq!(wait(0.1, 0, 0), Some(4 * MS - LEAD));
        assert_eq!(wait(0.1, 0, 4 * MS - LEAD), Some(0));
        assert_eq!(wait(0.01, 0, 0), Some(20 * MS - LEAD));
        assert_eq!(wait(0.1, MS, 4 * MS), Some(8 * MS - LEAD));
        assert_eq!(wait(0.0, 0, 4 * MS - LEAD), None);
    }

    #[test]
    fn a_thread_that_wakes_too_late_waits_for_the_next_tick() {
        let late = 4 * MS - LEAST_LEAD / 2;
        assert_eq!(wait(0.1, 0, late), Some(8 * MS - LEAD - late));
    }
}
