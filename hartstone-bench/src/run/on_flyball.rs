//! The jobs as flyball's periodic futures.

use std::sync::Arc;
use std::time::{Duration, Instant};

use flyball::runtime::Preemption;
use flyball::{Builder, Periodic, checkpoint};
use parking_lot::Mutex;

use super::log::Log;
use super::outcome::RoundSample;
use super::trial::Trial;
use super::{Clock, Cpu, Policy};
use crate::Result;
use crate::workload::{TaskSet, Yielding};

struct VirtualClock;

impl Cpu for VirtualClock {
    fn now(&self) -> Instant {
        flyball::time::Instant::now().into_std()
    }

    fn burn(&self, work: Duration) {
        flyball::time::consume(work);
    }
}

/// The CPU that a runtime from [`builder`] works on.
pub fn cpu(clock: Clock) -> Box<dyn Cpu> {
    clock.cpu(VirtualClock)
}

/// One worker. It is the calling thread, unless polls must be preempted.
pub fn builder(clock: Clock, yielding: Yielding) -> Builder {
    let mut builder = match yielding {
        Yielding::AtCheckpoints => Builder::new_current_thread(),
        Yielding::Never => Builder::new_multi_thread(),
    };
    builder.worker_threads(1);
    builder.start_paused(clock == Clock::Virtual);
    // The real clock keeps the default, so that FLYBALL_PREEMPT can be tried on it.
    if (clock, yielding) == (Clock::Virtual, Yielding::Never) {
        builder.preemption(Preemption::Polls);
    }
    builder
}

pub(super) fn run(
    policy: Policy,
    set: &TaskSet,
    window: Duration,
    clock: Clock,
) -> Result<(Log, Vec<RoundSample>)> {
    let rounds = Arc::new(Mutex::new(Vec::new()));
    let seen = rounds.clone();
    // A periodic task weighs its load in percent, and an ordinary one weighs 1.
    let total_weight = 100.0 * set.load() + f64::from(set.background.is_some());
    let runtime = policy
        .configure(&mut builder(clock, set.yielding), total_weight)
        .on_round(move |_, round| seen.lock().push((VirtualClock.now(), *round)))
        .build()?;
    let set = set.clone();
    // In a task, since a paused clock does not wait for the future of a multi-thread `block_on`.
    runtime.block_on(runtime.spawn(async move {
        let trial = Arc::new(Trial::new(&set, window, cpu(clock)));
        let mut tasks = Vec::new();
        for (index, task) in set.tasks.iter().enumerate() {
            let trial = trial.clone();
            let periodic = Periodic::new(task.period)
                .work(task.work)
                .deadline(task.deadline)
                .start_at(trial.start);
            tasks.push(periodic.spawn(move |mut ticks| async move {
                while let Some(mut job) =
                    trial.job(index, ticks.next().await.into_std() - trial.start)
                {
                    job.run(checkpoint).await;
                    if trial.job_after(&job).is_none() {
                        break;
                    }
                }
            })?);
        }
        tasks.push(flyball::spawn(background(trial.clone())));
        for task in tasks {
            task.await?;
        }
        let rounds = rounds.lock();
        let samples = rounds.iter().filter_map(|(end, round)| {
            Some(RoundSample {
                end: end.checked_duration_since(trial.start)?,
                length: Duration::from_nanos(round.measured as u64),
                set_point: Duration::from_nanos(round.target as u64),
            })
        });
        Ok((trial.take_log(), samples.collect()))
    }))?
}

async fn background(trial: Arc<Trial>) {
    for mut request in trial.requests() {
        flyball::time::sleep_until(request.released_at().into()).await;
        request.run(checkpoint).await;
        checkpoint().await;
    }
}
