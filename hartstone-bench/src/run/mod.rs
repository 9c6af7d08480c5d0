//! Runs a task set under a scheduler, on either clock.

mod bare;
mod cpu;
mod log;
pub mod on_flyball;
mod on_tokio;
mod outcome;
mod scheduler;
mod trial;
mod whetstone;

use std::time::Duration;

pub use cpu::{Clock, Cpu};
pub use log::Slice;
pub use outcome::{Outcome, RoundSample};
pub use scheduler::{Policy, SCHEDULER_HELP, Scheduler};

use crate::Result;
use crate::workload::{TaskSet, Yielding};

/// The most pieces of work in one try. Each may be a poll and an entry in the
/// log, so this bounds a try at seconds of simulation and some 200 MB.
const MAX_CHECKPOINTS: u128 = 4_000_000;

/// Readies the process for runs on `clocks`. Jobs that never yield run on several
/// threads. On the real clock those must share one core, or two could work at once.
pub fn prepare(clocks: &[Clock], yielding: Yielding) -> Result<()> {
    if yielding == Yielding::AtCheckpoints || !clocks.contains(&Clock::Real) {
        return Ok(());
    }
    // On Linux a thread starts on the cores of the one that made it.
    let core = core_affinity::get_core_ids().and_then(|mut cores| cores.pop());
    if cfg!(target_os = "linux") && core.is_some_and(core_affinity::set_for_current) {
        return Ok(());
    }
    Err(
        "on the real clock, --no-checkpoints needs Linux and leave to pin this process to one core"
            .into(),
    )
}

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
