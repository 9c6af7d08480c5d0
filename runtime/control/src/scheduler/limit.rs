//! A hard cap on a group's use of the CPU, across all workers.

use crate::Nanos;
use crate::tuning::{BURST, LEAD};

/// Keeps a group to its limit by tracking the time up to which its allowance is spent.
#[derive(Clone, Debug, Default)]
pub struct Meter {
    spent_until: Nanos,
    cores: f64,
}

impl Meter {
    /// Records `used` of poll time under a limit of `cores`, and returns the time until which the
    /// group must wait, if it must.
    pub fn bill(&mut self, cores: f64, used: Nanos, now: Nanos) -> Option<Nanos> {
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
        (self.spent_until > now.saturating_add(LEAD)).then_some(self.spent_until)
    }
}
