//! EDF as a plain loop, with no executor: the best that the machine allows.
//!
//! It may switch after every piece of a job, even one that would never yield.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::cpu::{Clock, Cpu};
use super::log::Log;
use super::trial::{Job, Trial};
use crate::workload::TaskSet;

/// The loop's virtual clock, which only work and waiting move.
struct Counter(Arc<Mutex<Instant>>);

impl Cpu for Counter {
    fn now(&self) -> Instant {
        *self.0.lock()
    }

    fn burn(&self, work: Duration) {
        *self.0.lock() += work;
    }
}

pub fn run(set: &TaskSet, window: Duration, clock: Clock) -> Log {
    let counter = Arc::new(Mutex::new(Instant::now()));
    let trial = Trial::new(set, window, clock.cpu(Counter(counter.clone())));
    let mut requests = trial.requests();
    let periodic = (0..set.tasks.len()).filter_map(|task| trial.job(task, Duration::ZERO));
    let mut jobs: Vec<Job> = periodic.chain(requests.next()).collect();

    while let Some(next_release) = jobs.iter().map(Job::released_at).min() {
        let now = trial.now();
        let released = jobs
            .iter()
            .enumerate()
            .filter(|(_, job)| job.released_at() <= now);
        let Some((index, _)) = released.min_by_key(|(_, job)| urgency(set, job)) else {
            match clock {
                // A sleep would add the kernel's latency to the reference.
                Clock::Real => std::hint::spin_loop(),
                Clock::Virtual => *counter.lock() = next_release,
            }
            continue;
        };
        if !jobs[index].advance() {
            let ended = jobs.remove(index);
            jobs.extend(match ended.task < set.tasks.len() {
                true => trial.job_after(&ended),
                false => requests.next(),
            });
        }
    }
    trial.take_log()
}

/// The earliest deadline, then the earliest release. Background work is last.
fn urgency(set: &TaskSet, job: &Job) -> (Duration, Duration) {
    let task = set.tasks.get(job.task);
    (
        task.map_or(Duration::MAX, |task| job.release + task.deadline),
        job.release,
    )
}
