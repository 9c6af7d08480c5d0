//! What the scheduler remembers about one process.

use super::host::Outcome;
use crate::tuning::{LEAST_SLICE, LIGHT_ALLOWANCE, LIGHT_DUTY, MAX_BALANCE, SLICE};
use crate::{Nanos, Pace, Process};

/// A process that has an [`Account`].
pub trait Accounted: Process {
    /// The process's account.
    fn account(&mut self) -> &mut Account;

    /// Whether its next turn only clears up after it, which should wait for no debt or limit.
    fn is_ending(&self) -> bool {
        false
    }
}

/// A process's state in the inner loop. It travels with the process, also between workers.
#[derive(Clone, Debug, Default)]
pub struct Account {
    /// The sum of τp° − τp, as of `seen`.
    pub(super) credit: f64,
    /// The level's entitlement when `credit` was last brought up to date.
    pub(super) seen: f64,
    /// The level and round that `granted` and `left` belong to.
    pub(super) stamp: Stamp,
    /// When the process last ran or woke.
    pub(super) since: Nanos,
    /// The part of this round's budget that is unspent.
    pub(super) left: f32,
    pub(super) granted: f32,
    /// The weight under which the level counts the process.
    pub(super) weight: f32,
    /// The length of its last poll, or so far of one that is unfinished.
    pub(super) last_poll: f32,
    /// How far its polls before a sleep, up to a slice each, are ahead of a light task's.
    pub(super) drawn: f32,
    /// Whether it has woken and not been polled since.
    pub(super) woken: bool,
    pub(super) is_unfinished: bool,
    pub(super) stage: Stage,
    /// Whether it spawned a flood in its last poll, and then slept.
    pub(super) has_flooded: bool,
    pub(super) pace: Pace,
}

/// How far a task has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Stage {
    #[default]
    Unpolled,
    NeverSlept,
    HasSlept,
}

/// Names one round of one level. The default belongs to no level.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Stamp(u64);

impl Stamp {
    pub(super) fn first(worker: usize) -> Self {
        Self((worker as u64 + 1) << u32::BITS)
    }

    pub(super) fn next(self) -> Self {
        let round = (self.0 as u32).wrapping_add(1);
        Self(self.0 >> u32::BITS << u32::BITS | u64::from(round))
    }

    /// The rounds since `earlier`, if that is of the same level.
    #[inline]
    pub(super) fn rounds_since(self, earlier: Self) -> Option<u32> {
        (self.0 >> u32::BITS == earlier.0 >> u32::BITS)
            .then(|| (self.0 as u32).wrapping_sub(earlier.0 as u32))
    }
}

impl Account {
    /// The budget that the process was last given, in nanoseconds.
    #[inline]
    pub fn budget(&self) -> f32 {
        self.granted
    }

    /// How long its last poll took, in nanoseconds.
    #[inline]
    pub fn last_poll(&self) -> f32 {
        self.last_poll
    }

    /// What is expected of its next poll.
    #[inline]
    pub fn pace(&self) -> Pace {
        self.pace
    }

    /// Readies it for another group's rounds. Its debt goes with it, but no credit.
    pub fn change_peers(&mut self) {
        (self.credit, self.stamp) = (self.credit.min(0.0), Stamp::default());
    }

    #[inline]
    pub(super) fn debit(&mut self, used: f64) {
        self.credit -= used;
        self.left -= used as f32;
    }

    #[inline(always)]
    pub(super) fn note_end(&mut self, outcome: Outcome) {
        if outcome == Outcome::Blocked {
            self.stage = Stage::HasSlept;
        } else if self.stage == Stage::Unpolled {
            self.stage = Stage::NeverSlept;
        }
    }

    /// Sets its last poll against the sleep that has followed it.
    #[inline]
    pub(super) fn note_wake(&mut self, now: Nanos) {
        let slept = now.saturating_sub(self.since) as i64 as f32;
        let drawn = self.drawn + lesser(self.last_poll, SLICE as f32);
        self.drawn = lesser(drawn - lesser(drawn, slept * LIGHT_DUTY), LIGHT_ALLOWANCE);
        self.since = now;
    }

    /// Gives up a budget that is too small for a slice. The credit keeps it for a later round.
    pub(super) fn drop_sliver(&mut self) {
        if self.left < LEAST_SLICE {
            self.left = self.left.min(0.0);
        }
    }

    #[inline]
    pub(super) fn bound_credit(&mut self) {
        self.credit = self.credit.clamp(-span(MAX_BALANCE), span(MAX_BALANCE));
    }
}

/// Converts through `i64`, which takes one instruction where `u64` takes five.
#[inline]
pub(super) fn span(nanos: Nanos) -> f64 {
    nanos as i64 as f64
}

/// `min` in one instruction. It returns `b` if either is NaN.
#[inline]
pub(super) fn lesser<T: PartialOrd>(a: T, b: T) -> T {
    if a < b { a } else { b }
}
