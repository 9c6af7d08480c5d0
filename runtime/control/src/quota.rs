//! The regulator that paces long polls, so that a process stays just under its CPU quota.
//!
//! The kernel freezes a process that has used its quota within one period. When periods begin is
//! unknown, so a long poll starts only if no stretch of a period's length would then hold more than
//! the *aim*, a fraction of the quota. An integral loop moves the aim by the kernel's count of
//! throttled periods. `docs/quota.md` has the model.

use std::collections::VecDeque;

use crate::Nanos;

/// The kernel hands out a quota in slices for each core, of which a few percent go unused.
const FIRST_AIM: f64 = 0.94;

/// Throttling that pauses cannot prevent must not cost long polls more than a fifth.
const AIMS: (f64, f64) = (0.8, 0.98);

/// The aim falls by this much for each throttled period, so a wrong one is mended within a second.
const GAIN: f64 = 0.02;

/// The aim rises while a smaller fraction of the periods is throttled. Light requests meet the
/// freeze in only a small part of such a period, so this keeps it out of their 99th percentile.
const THROTTLED_SET_POINT: f64 = 0.02;

/// Long polls keep this fraction of the quota, whatever the rest of the process uses.
const LEAST_SHARE: f64 = 0.25;

/// The use is remembered at this many times in a period, and a pause lasts at least one such step.
const STEPS: Nanos = 128;

/// What a process may use.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Quota {
    /// The CPU time in a period, over its length.
    pub cores: f64,
    /// That length.
    pub period: Nanos,
}

/// Decides when long polls start.
#[derive(Debug)]
pub struct Pacer {
    quota: Quota,
    aim: f64,
    /// The time and the process's CPU time, over the last period. The oldest comes first.
    uses: VecDeque<(Nanos, Nanos)>,
    /// When the polls that have started are expected to end.
    ends: Vec<Nanos>,
    /// When long polls will have had less than their least share of the last period.
    overdue_at: Nanos,
    /// Whether it has had a say since the last count of periods.
    has_decided: bool,
}

impl Pacer {
    /// A pacer that knows of no use yet.
    pub fn new(quota: Quota) -> Self {
        Self {
            quota,
            aim: FIRST_AIM,
            uses: VecDeque::new(),
            ends: Vec::new(),
            overdue_at: 0,
            has_decided: false,
        }
    }

    /// Follows a change. What it has learnt stays.
    pub fn set_quota(&mut self, quota: Quota) {
        self.quota = quota;
    }

    /// The fraction of the quota that it holds the process to.
    pub fn aim(&self) -> f64 {
        self.aim
    }

    /// Notes the CPU time of all the process's threads.
    pub fn note_use(&mut self, cpu: Nanos, now: Nanos) {
        if self
            .uses
            .back()
            .is_some_and(|&last| now < last.0 || cpu < last.1)
        {
            // Another thread has been quicker with a later reading.
            return;
        }
        let last_but_one = self.uses.len().checked_sub(2).map(|index| self.uses[index]);
        if last_but_one.is_some_and(|(time, _)| now < time + self.quota.period / STEPS) {
            self.uses.pop_back();
        }
        self.uses.push_back((now, cpu));
        while (self.uses.get(1)).is_some_and(|&(time, _)| time + self.quota.period <= now) {
            self.uses.pop_front();
        }
    }

    /// Notes that `periods` have ended, of which the kernel has `throttled` some.
    pub fn note_periods(&mut self, periods: u64, throttled: u64) {
        if std::mem::take(&mut self.has_decided) {
            let error = THROTTLED_SET_POINT * periods as f64 - throttled as f64;
            self.aim = (self.aim + GAIN * error).clamp(AIMS.0, AIMS.1);
        }
    }

    /// Lets a poll start that is expected to compute for `length`, or says when to ask again.
    pub fn try_start(&mut self, length: Nanos, now: Nanos) -> Result<(), Nanos> {
        let Quota { cores, period } = self.quota;
        let allowance = (self.aim * cores * period as f64) as Nanos;
        // No pause can keep a longer poll from being throttled.
        if length < allowance.min(period) {
            self.has_decided = true;
            self.ends.retain(|&end| end > now);
            let promised: Nanos = self.ends.iter().map(|end| end - now).sum();
            let used = self.uses.back().map_or(0, |&(_, cpu)| cpu);
            let must_be_past = (used + promised + length).saturating_sub(allowance);
            let fits_from = self
                .time_of(must_be_past)
                .map_or(0, |time| time + period - length);
            let start = fits_from.min(self.overdue_at);
            if start > now {
                return Err(start.max(now + period / STEPS));
            }
            self.ends.push(now + length);
            let spacing = (length as f64 / (LEAST_SHARE * cores)) as Nanos;
            self.overdue_at = (self.overdue_at.max(now) + spacing).min(now + spacing.max(period));
        }
        Ok(())
    }

    /// When the process's CPU time reached `cpu`, unless that was before the first reading.
    fn time_of(&self, cpu: Nanos) -> Option<Nanos> {
        let after = self.uses.partition_point(|&(_, used)| used < cpu);
        let (start, before) = self.uses[after.checked_sub(1)?];
        let Some(&(end, reached)) = self.uses.get(after) else {
            return Some(start);
        };
        let fraction = (cpu - before) as f64 / (reached - before) as f64;
        Some(start + (fraction * (end - start) as f64) as Nanos)
    }
}
