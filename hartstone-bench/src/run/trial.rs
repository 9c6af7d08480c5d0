//! One run of a task set, and its jobs.
//!
//! Every executor runs these same jobs, and is judged by their log and not by
//! counts of its own.

use std::time::{Duration, Instant};

use super::cpu::Cpu;
use super::log::{Completion, Log, Recorder, Slice};
use crate::workload::{TIME_UNIT, TaskSet, Yielding};

/// Time to spawn one task, with a wide margin: all must be waiting for their
/// first release when it comes.
const SPAWN_ALLOWANCE: Duration = Duration::from_millis(1);

pub struct Trial {
    pub set: TaskSet,
    cpu: Box<dyn Cpu>,
    /// The first release of every task.
    pub start: Instant,
    /// The jobs released before this are judged.
    window: Duration,
    /// Their last deadline. Releases go on until then, so that the last jobs
    /// face the same load as the first.
    horizon: Duration,
    recorder: Recorder,
}

impl Trial {
    pub fn new(set: &TaskSet, window: Duration, cpu: Box<dyn Cpu>) -> Self {
        let last_deadlines = set
            .tasks
            .iter()
            .map(|task| task.release_after(window) - task.period + task.deadline);
        let task_count = set.names().len();
        Self {
            set: set.clone(),
            start: cpu.now() + SPAWN_ALLOWANCE * task_count as u32,
            cpu,
            window,
            horizon: last_deadlines.fold(window, Duration::max),
            recorder: Recorder::new(task_count),
        }
    }

    /// The time since the first release.
    pub fn elapsed(&self) -> Duration {
        self.now().saturating_duration_since(self.start)
    }

    pub fn now(&self) -> Instant {
        self.cpu.now()
    }

    /// The job that `task` releases at `release`, unless the run is over by then.
    pub fn job(&self, task: usize, release: Duration) -> Option<Job<'_>> {
        let spec = &self.set.tasks[task];
        (release < self.horizon).then(|| Job {
            trial: self,
            task,
            release,
            left: spec.work_at(release),
            checkpoint: spec.checkpoint,
            must_finish: release < self.window,
        })
    }

    /// The periodic job that follows `job`, which has just ended.
    pub fn job_after(&self, job: &Job) -> Option<Job<'_>> {
        let task = &self.set.tasks[job.task];
        let release = task
            .release_after(self.elapsed())
            .max(job.release + task.period);
        self.job(job.task, release)
    }

    /// The background task's jobs, in order of arrival.
    pub fn requests(&self) -> impl Iterator<Item = Job<'_>> {
        self.set.background.into_iter().flat_map(move |background| {
            let arrivals = background
                .arrivals()
                .take_while(|&time| time < self.horizon);
            arrivals.map(move |release| Job {
                trial: self,
                task: self.set.tasks.len(),
                release,
                left: background.work,
                checkpoint: TIME_UNIT,
                must_finish: false,
            })
        })
    }

    pub fn take_log(&self) -> Log {
        self.recorder.take_log()
    }
}

/// The work of one release.
pub struct Job<'a> {
    trial: &'a Trial,
    pub task: usize,
    pub release: Duration,
    left: Duration,
    checkpoint: Duration,
    /// Other jobs are dropped at the horizon.
    must_finish: bool,
}

impl Job<'_> {
    pub fn released_at(&self) -> Instant {
        self.trial.start + self.release
    }

    /// Works up to the next checkpoint, and says whether work is left.
    pub fn advance(&mut self) -> bool {
        let trial = self.trial;
        let start = trial.elapsed();
        if !self.must_finish && start >= trial.horizon {
            return false;
        }
        let work = self.left.min(self.checkpoint);
        trial.cpu.burn(work);
        self.left -= work;
        let end = trial.elapsed();

        let (task, release) = (self.task, self.release);
        trial.recorder.piece(Slice { task, start, end }, work);
        if self.left.is_zero() && release < trial.window {
            trial.recorder.completion(task, Completion { release, end });
        }
        !self.left.is_zero()
    }

    /// Does all the work, and awaits `checkpoint` between its pieces if jobs yield.
    pub async fn run<F: Future>(&mut self, checkpoint: impl Fn() -> F) {
        while self.advance() {
            if self.trial.set.yielding == Yielding::AtCheckpoints {
                checkpoint().await;
            }
        }
    }
}
