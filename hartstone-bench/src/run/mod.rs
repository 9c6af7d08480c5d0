//! Runs a task set under a scheduler, on either clock.

mod bare;
mod cpu;
pub mod on_flyball;
mod on_tokio;
mod outcome;
mod scheduler;
mod trial;
mod whetstone;

use std::time::Duration;

pub use cpu::{Clock, Cpu};
pub use outcome::{Outcome, RoundSample};
pub use scheduler::{Policy, SCHEDULER_HELP, Scheduler};
pub use trial::Slice;

use crate::Result;
use crate::workload::TaskSet;

/// The most pieces of work in one try. Each may be a poll and an entry in the
/// log, so this bounds a try at seconds of simulation and some 200 MB.
const MAX_CHECKPOINTS: u128 = 4_000_000;

/// Refuses a run that is too large, before it starts.
pub fn check_size(set: &TaskSet, window: Duration) -> Result<()> {
    let pieces = set.tasks.iter().map(|task| {
        let jobs = window.as_nanos().div_ceil(task.period.as_nanos());
        jobs * task.work.as_nanos().div_ceil(task.checkpoint.as_nanos())
    });
    let pieces: u128 = pieces.sum();
    if pieces <= MAX_CHECKPOINTS {
        return Ok(());
    }
    Err(format!(
        "too large to run: at the highest load, a try of {window:?} passes {pieces} checkpoints, \
         and the limit is {MAX_CHECKPOINTS}; shorten --duration, or give long jobs a longer `checkpoint`"
    )
    .into())
}
