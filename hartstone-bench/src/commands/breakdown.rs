//! Runs the steps of a test until the breakdown is found.

use std::collections::BTreeMap;
use std::time::Duration;

use super::detail;
use crate::Result;
use crate::report::{Record, Section};
use crate::run::{Clock, Outcome, Scheduler};
use crate::search::Strategy;
use crate::workload::TaskSet;

/// A noisy machine stalls now and then, whatever the scheduler.
pub const DEFAULT_TRIES: u32 = 3;

/// How a step is judged.
#[derive(Clone, Copy)]
pub struct Method {
    pub scheduler: Scheduler,
    pub clock: Clock,
    /// The most tries on the real clock. The virtual clock needs one.
    pub tries: u32,
}

/// The last try of a step.
pub struct Attempt {
    pub outcome: Outcome,
    pub tries: u32,
}

impl Method {
    pub fn attempt(self, set: &TaskSet, window: Duration) -> Result<Attempt> {
        let mut tries = 0;
        loop {
            tries += 1;
            let outcome = self.scheduler.run(set, window, self.clock)?;
            if outcome.held() || self.clock == Clock::Virtual || tries >= self.tries {
                return Ok(Attempt { outcome, tries });
            }
        }
    }

    /// Searches `0..=limit`, where `workload` gives a step's tasks and window.
    pub fn breakdown(
        self,
        name: &str,
        strategy: Strategy,
        limit: u32,
        workload: impl Fn(u32) -> (TaskSet, Duration),
    ) -> Result<Breakdown> {
        let mut found = Breakdown::default();
        strategy.last_held(limit, |step| {
            let (set, window) = workload(step);
            let attempt = self.attempt(&set, window)?;
            let held = attempt.outcome.held();
            let verdict = if held { "held" } else { "missed" };
            let load = set.load() * 100.0;
            let title = format!(
                "{name}, {}, step {step} ({load:.1}%): {verdict}",
                self.scheduler
            );
            if self.clock == Clock::Real {
                let stall = attempt.outcome.log.worst_stall;
                eprintln!(
                    "{title}, try {} of {}, worst stall {stall:.1?}",
                    attempt.tries, self.tries
                );
            }
            let facts = Record::default()
                .with("step", step)
                .with("tries", attempt.tries);
            found
                .sections
                .insert(step, detail::section(title, facts, &attempt.outcome));
            found.tries += attempt.tries;
            found.worst_stall = found.worst_stall.max(attempt.outcome.log.worst_stall);
            // Either strategy closes in on the breakdown from both sides.
            *if held {
                &mut found.last_held
            } else {
                &mut found.first_missed
            } = Some((step, attempt));
            Ok(held)
        })?;
        Ok(found)
    }
}

/// What a search found.
#[derive(Default)]
pub struct Breakdown {
    pub last_held: Option<(u32, Attempt)>,
    pub first_missed: Option<(u32, Attempt)>,
    /// Of all steps together.
    pub tries: u32,
    /// In the last try of any step.
    pub worst_stall: Duration,
    sections: BTreeMap<u32, Section>,
}

impl Breakdown {
    /// The last step held: 0 is the baseline, and -1 says that even it missed.
    pub fn steps(&self) -> i64 {
        self.last_held.as_ref().map_or(-1, |&(step, _)| step.into())
    }

    pub fn steps_tried(&self) -> usize {
        self.sections.len()
    }

    /// A table for each step tried, with figures for the two at the breakdown.
    pub fn into_sections(mut self, labels: &Record) -> impl Iterator<Item = Section> {
        for (step, attempt) in self.last_held.iter().chain(&self.first_missed) {
            let figures = detail::figures(&attempt.outcome);
            self.sections
                .entry(*step)
                .and_modify(|section| section.figures = figures);
        }
        self.sections.into_values().map(|section| Section {
            facts: labels.clone().and(section.facts),
            ..section
        })
    }
}

/// The rule by which a step holds, for a report's notes.
pub fn rule(clock: Clock, tries: u32) -> String {
    match clock {
        Clock::Real => format!(
            "Noisy machines stall, so a step holds if one of {tries} tries misses no deadline."
        ),
        Clock::Virtual => {
            "The virtual clock is exact, so a step holds if its one try misses no deadline."
                .to_owned()
        }
    }
}
