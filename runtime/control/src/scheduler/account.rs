//! What the scheduler remembers about one process.

use crate::{MICROSECOND, MILLISECOND, Nanos, Process};

/// The bound on debt, and on credit. Polls up to this long are paid for in full; after a longer
/// one the process is not held out for seconds.
const MAX_BALANCE: f64 = (250 * MILLISECOND) as f64;

/// A sleeper whose last poll was at most this fraction of its sleep is refunded that poll, up to
/// [`LIGHT_WORK`]. So a light process stays within budget however many compete.
const LIGHT_DUTY: f64 = 1.0 / 16.0;

/// About the cost of serving one small request.
const LIGHT_WORK: f64 = (50 * MICROSECOND) as f64;

/// Debt also fades by this fraction of any sleep, so that an old one does not last for ever on
/// a worker where no rounds pass. It is under a point of share.
const FADE: f64 = 1.0 / 128.0;

/// A process that has an [`Account`].
pub trait Accounted: Process {
    /// The process's account.
    fn account(&mut self) -> &mut Account;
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
    /// When the process last fell asleep or woke.
    pub(super) since: Nanos,
    /// The part of this round's budget that is unspent.
    pub(super) left: f64,
    pub(super) granted: f32,
    /// The weight under which the level counts the process.
    pub(super) weight: f32,
    pub(super) last_poll: f32,
    /// Whether it has woken and not been polled since.
    pub(super) woken: bool,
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

    #[inline]
    pub(super) fn debit(&mut self, used: f64) {
        self.credit -= used;
        self.left -= used;
    }

    #[inline]
    pub(super) fn bound_credit(&mut self) {
        self.credit = self.credit.clamp(-MAX_BALANCE, MAX_BALANCE);
    }

    /// The least that a sleep which ends `now` repays.
    #[inline]
    pub(super) fn relief(&self, now: Nanos) -> f64 {
        let slept = span(now.saturating_sub(self.since));
        let poll = lesser(f64::from(self.last_poll), LIGHT_WORK);
        slept * FADE
            + if poll <= slept * LIGHT_DUTY {
                poll
            } else {
                0.0
            }
    }
}

/// Converts through `i64`, which takes one instruction where `u64` takes five.
#[inline]
pub(super) fn span(nanos: Nanos) -> f64 {
    nanos as i64 as f64
}

/// `f64::min` in one instruction. It returns `b` if either is NaN.
#[inline]
pub(super) fn lesser(a: f64, b: f64) -> f64 {
    if a < b { a } else { b }
}
