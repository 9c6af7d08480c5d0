//! Hartstone's accounting of a run.

use std::time::Duration;

use super::log::{Completion, Log};
use crate::workload::TaskSet;

/// One task's deadlines. Every release in the window is met, missed or skipped.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    pub met: u32,
    pub missed: u32,
    /// Releases that passed while a late job ran.
    pub skipped: u32,
    pub total_lateness: Duration,
    pub worst_lateness: Duration,
    /// The longest time from a release to the end of its job.
    pub worst_response: Duration,
}

impl Tally {
    pub fn mean_lateness(&self) -> Duration {
        self.total_lateness / self.missed.max(1)
    }

    pub fn held(&self) -> bool {
        self.missed == 0 && self.skipped == 0
    }
}

/// How the background requests of the window fared.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Service {
    pub arrived: usize,
    pub served: usize,
    /// Of those served.
    pub mean_response: Option<Duration>,
}

/// One of flyball's rounds.
#[derive(Clone, Copy, Debug)]
pub struct RoundSample {
    pub end: Duration,
    /// τr.
    pub length: Duration,
    /// τr°.
    pub set_point: Duration,
}

/// A finished run.
#[derive(Debug)]
pub struct Outcome {
    pub set: TaskSet,
    pub window: Duration,
    pub log: Log,
    /// `None` under a scheduler that has no set point for rounds.
    pub rounds: Option<Vec<RoundSample>>,
}

impl Outcome {
    pub fn held(&self) -> bool {
        self.tallies().all(|tally| tally.held())
    }

    pub fn tallies(&self) -> impl Iterator<Item = Tally> {
        self.set
            .tasks
            .iter()
            .zip(&self.log.completions)
            .map(|(task, jobs)| {
                let mut tally = Tally::default();
                for response in jobs.iter().map(|job| job.end - job.release) {
                    let lateness = response.saturating_sub(task.deadline);
                    if lateness.is_zero() {
                        tally.met += 1;
                    } else {
                        tally.missed += 1;
                    }
                    tally.total_lateness += lateness;
                    tally.worst_lateness = tally.worst_lateness.max(lateness);
                    tally.worst_response = tally.worst_response.max(response);
                }
                tally.skipped = task.releases_before(self.window) - tally.met - tally.missed;
                tally
            })
    }

    /// The deadlines that `task` missed, in order.
    pub fn missed_deadlines(&self, task: usize) -> impl Iterator<Item = Duration> {
        let deadline = self.set.tasks[task].deadline;
        let late =
            move |job: &Completion| Some(job.release + deadline).filter(|&due| job.end > due);
        self.log.completions[task].iter().filter_map(late)
    }

    /// The paper's count: how often the CPU passed to a different task in the
    /// last whole longest period. Idle time is ignored.
    pub fn switches(&self) -> usize {
        let period = self.set.longest_period();
        let whole_periods = (self.window.as_nanos() / period.as_nanos()).max(1) as u32;
        let (from, to) = (period * (whole_periods - 1), period * whole_periods);
        let slices = self.log.slices.windows(2);
        slices
            .filter(|pair| pair[0].end > from && pair[1].start < to && pair[0].task != pair[1].task)
            .count()
    }

    pub fn service(&self) -> Option<Service> {
        let arrivals = self.set.background?.arrivals();
        let served = &self.log.completions[self.set.tasks.len()];
        let waited: Duration = served.iter().map(|job| job.end - job.release).sum();
        Some(Service {
            arrived: arrivals.take_while(|&time| time < self.window).count(),
            served: served.len(),
            mean_response: waited.checked_div(served.len() as u32),
        })
    }
}
