//! A hard cap on the CPU that a group and its descendants use, across all workers.
//!
//! While a limit binds, it and not the rounds decides who runs, and the group's members may be on
//! different workers. So each meter also tracks how far each member is behind its weight, and one
//! that is behind may draw on the limit a little earlier than the others.

use super::SharedGroup;
use crate::Nanos;
use crate::tuning::{BURST, LEAD, MAX_BALANCE};

/// Keeps a group to its limit by tracking the time up to which its allowance is spent.
#[derive(Clone, Debug, Default)]
pub struct Meter {
    spent_until: Nanos,
    cores: f64,
    billed: Nanos,
    /// The most time for each unit of weight that any member has had, in fixed point.
    front: u128,
    /// Of the group's own tasks among its members, and of the group among its parent's.
    own_rank: Rank,
    rank: Rank,
}

#[derive(Clone, Copy, Debug, Default)]
struct Rank {
    /// The poll time that would bring it level with the front, as that was when last `seen`.
    behind: Nanos,
    seen: u128,
    /// When it would be back if it had work.
    expected: Nanos,
}

impl Meter {
    /// Records `used` of poll time under a limit of `cores`, and returns the time until which the
    /// group must wait, if it must.
    pub fn bill(&mut self, cores: f64, used: Nanos, now: Nanos) -> Option<Nanos> {
        self.bill_with_advance(cores, used, 0, now)
    }

    /// The time that has counted against the limit so far.
    pub fn billed(&self) -> Nanos {
        self.billed
    }

    fn bill_with_advance(
        &mut self,
        cores: f64,
        used: Nanos,
        advance: Nanos,
        now: Nanos,
    ) -> Option<Nanos> {
        if cores != self.cores {
            // What is owed is poll time, which a new limit repays at a new rate.
            let owed = self.spent_until.saturating_sub(now) as f64 * self.cores;
            self.spent_until = now.saturating_add((owed / cores) as Nanos);
            self.cores = cores;
        }
        let saved = (BURST as f64 / cores.min(1.0)) as Nanos;
        let earliest = now.saturating_sub(used).saturating_sub(saved);
        let cost = (used as f64 / cores) as Nanos;
        self.spent_until = self.spent_until.max(earliest).saturating_add(cost);
        self.billed = self.billed.wrapping_add(used);
        let until = (self.spent_until).saturating_sub((advance as f64 / cores.min(1.0)) as Nanos);
        (until > now.saturating_add(LEAD)).then_some(until)
    }

    /// Counts a member's time, and returns how much it may use ahead of the others.
    fn advance(&mut self, rank: &mut Rank, weight: u32, used: Nanos, now: Nanos) -> Nanos {
        let weight = u128::from(weight);
        let fallen = (self.front - rank.seen).saturating_mul(weight) >> u32::BITS;
        let has_slept = now.saturating_sub(used) > rank.expected.saturating_add(BURST);
        let most = if has_slept { BURST } else { MAX_BALANCE };
        let behind = (u128::from(rank.behind) + fallen).min(most.into()) as Nanos;
        self.front += (u128::from(used.saturating_sub(behind)) << u32::BITS) / weight;
        (rank.behind, rank.seen) = (behind.saturating_sub(used), self.front);
        rank.behind.min(BURST)
    }
}

/// Records time of a group's own tasks against its limit and those above it, and returns the time
/// until which they must wait, if they must.
pub fn bill(group: &dyn SharedGroup, used: Nanos, now: Nanos) -> Option<Nanos> {
    bill_member(group, None, 0, used, now)
}

fn is_limited(group: &dyn SharedGroup) -> bool {
    group.limit().is_some() || group.parent().is_some_and(is_limited)
}

/// `child` is the member's rank and weight, unless the time is of the group's own tasks.
fn bill_member(
    group: &dyn SharedGroup,
    mut child: Option<(&mut Rank, u32)>,
    advance: Nanos,
    used: Nanos,
    now: Nanos,
) -> Option<Nanos> {
    let mut until = None;
    group.with_meter(&mut |meter| {
        let mut own_rank = meter.own_rank;
        let (rank, weight) = child.take().unwrap_or((&mut own_rank, 1));
        let advance = advance + meter.advance(rank, weight, used, now);
        until =
            (group.limit()).and_then(|cores| meter.bill_with_advance(cores, used, advance, now));
        if let Some(parent) = group.parent().filter(|parent| is_limited(*parent)) {
            let member = Some((&mut meter.rank, group.weight()));
            until = until.max(bill_member(parent, member, advance, used, now));
        }
        rank.expected = until.unwrap_or(now);
        meter.own_rank = own_rank;
    });
    until
}
