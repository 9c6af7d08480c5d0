//! What is run: task sets, Hartstone's series of them, and a user's own.

pub mod series;
pub mod task_file;
pub mod units;

use std::ops::Range;
use std::time::Duration;

/// The paper's time unit. A job reaches a checkpoint after each one.
pub const TIME_UNIT: Duration = Duration::from_micros(50);

/// The paper's CPU does one Kilo-Whet in 25 time units.
pub const KILO_WHET: Duration = TIME_UNIT.saturating_mul(25);

/// Rounding in a sum of loads must not push an exact 100% over the limit.
const LOAD_ROUNDING: f64 = 1e-12;

/// A periodic task. Its first release is at time zero.
#[derive(Clone, Debug, PartialEq)]
pub struct Task {
    pub name: String,
    pub period: Duration,
    /// Counted from each release.
    pub deadline: Duration,
    /// The work of one job, as declared to the scheduler.
    pub work: Duration,
    /// The work between two checkpoints.
    pub checkpoint: Duration,
    pub overrun: Option<Overrun>,
}

/// A spell in which a task's jobs take more than they declare.
#[derive(Clone, Debug, PartialEq)]
pub struct Overrun {
    pub releases: Range<Duration>,
    pub work: Duration,
}

impl Task {
    /// A task whose deadline is its next release.
    pub fn new(name: impl Into<String>, period: Duration, work: Duration) -> Self {
        Self {
            name: name.into(),
            period,
            deadline: period,
            work,
            checkpoint: TIME_UNIT,
            overrun: None,
        }
    }

    pub fn hertz(&self) -> f64 {
        self.period.as_secs_f64().recip()
    }

    pub fn kilo_whets(&self) -> f64 {
        self.work.div_duration_f64(KILO_WHET)
    }

    pub fn load(&self) -> f64 {
        self.work.div_duration_f64(self.period)
    }

    /// What the job released at `release` really takes.
    pub fn work_at(&self, release: Duration) -> Duration {
        match &self.overrun {
            Some(overrun) if overrun.releases.contains(&release) => overrun.work,
            _ => self.work,
        }
    }

    /// How many releases come before `time`.
    pub fn releases_before(&self, time: Duration) -> u32 {
        let count = time.as_nanos().div_ceil(self.period.as_nanos());
        u32::try_from(count).unwrap_or(u32::MAX)
    }

    /// The release that follows a job which ended at `end`. Hartstone skips
    /// the releases that pass while a job runs.
    pub fn release_after(&self, end: Duration) -> Duration {
        self.period * self.releases_before(end)
    }
}

/// Aperiodic requests with no deadline, which one task serves in order.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Background {
    pub mean_gap: Duration,
    pub work: Duration,
    pub seed: u64,
}

impl Background {
    /// Poisson arrival times: the same for every scheduler.
    pub fn arrivals(self) -> impl Iterator<Item = Duration> {
        let mut random = fastrand::Rng::with_seed(self.seed);
        let gaps = std::iter::repeat_with(move || -(1.0 - random.f64()).ln());
        gaps.scan(Duration::ZERO, move |time, gap| {
            *time += self.mean_gap.mul_f64(gap);
            Some(*time)
        })
    }
}

/// Whether long work offers the CPU to others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Yielding {
    AtCheckpoints,
    /// Only preemption can take the CPU from it.
    Never,
}

impl Yielding {
    pub fn unless(no_checkpoints: bool) -> Self {
        if no_checkpoints {
            Self::Never
        } else {
            Self::AtCheckpoints
        }
    }
}

/// Tasks that share one CPU.
#[derive(Clone, Debug, PartialEq)]
pub struct TaskSet {
    pub tasks: Vec<Task>,
    pub background: Option<Background>,
    pub yielding: Yielding,
}

impl TaskSet {
    pub fn periodic(tasks: Vec<Task>) -> Self {
        Self {
            tasks,
            background: None,
            yielding: Yielding::AtCheckpoints,
        }
    }

    /// The declared periodic load, where 1 is the whole CPU.
    pub fn load(&self) -> f64 {
        self.tasks.iter().map(Task::load).sum()
    }

    /// Whether the declared work rules out no deadline by itself.
    pub fn fits(&self) -> bool {
        self.load() <= 1.0 + LOAD_ROUNDING
            && self.tasks.iter().all(|task| task.work <= task.deadline)
    }

    pub fn longest_period(&self) -> Duration {
        let periods = self.tasks.iter().map(|task| task.period);
        periods.max().unwrap_or_default()
    }

    /// The names of the periodic tasks, then that of the background task.
    pub fn names(&self) -> Vec<String> {
        let periodic = self.tasks.iter().map(|task| task.name.clone());
        let background = self.background.map(|_| "background".to_owned());
        periodic.chain(background).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    #[test]
    fn a_release_is_skipped_only_once_it_has_passed() {
        let task = Task::new("t", 10 * MS, MS);
        assert_eq!(task.release_after(MS), 10 * MS);
        assert_eq!(task.release_after(10 * MS), 10 * MS);
        assert_eq!(task.release_after(21 * MS), 30 * MS);
    }

    #[test]
    fn arrivals_have_the_mean_gap() {
        let background = Background {
            mean_gap: 10 * MS,
            work: MS,
            seed: 1,
        };
        let last = background.arrivals().nth(9_999).unwrap();
        assert!((last.as_secs_f64() - 100.0).abs() < 3.0, "{last:?}");
    }
}
