//! What the jobs of a run write down.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::workload::TIME_UNIT;

/// A stretch in which one job had the CPU.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Slice {
    /// An index into [`TaskSet::names`](crate::workload::TaskSet::names).
    pub task: usize,
    pub start: Duration,
    pub end: Duration,
}

/// A job that ran to its end.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Completion {
    pub release: Duration,
    pub end: Duration,
}

/// What happened, in time since the first release.
#[derive(Debug, Default)]
pub struct Log {
    /// In order, and without overlap.
    pub slices: Vec<Slice>,
    /// For each task, the jobs that were released in the window.
    pub completions: Vec<Vec<Completion>>,
    /// The most by which a piece of work took longer than it should, while no
    /// other job ran.
    pub worst_stall: Duration,
}

#[derive(Default)]
struct TaskLog {
    slices: Vec<Slice>,
    completions: Vec<Completion>,
    worst_stall: Duration,
}

/// A job can be suspended anywhere, so no two tasks share a lock.
pub struct Recorder {
    tasks: Vec<Mutex<TaskLog>>,
    /// When the latest piece of any task ended, in nanoseconds.
    latest_end: AtomicU64,
}

impl Recorder {
    pub fn new(tasks: usize) -> Self {
        Self {
            tasks: (0..tasks).map(|_| Mutex::default()).collect(),
            latest_end: AtomicU64::new(0),
        }
    }

    /// Notes a piece of `work`. If other jobs ran in the middle of it, only the
    /// part after them is kept.
    pub fn piece(&self, Slice { task, start, end }: Slice, work: Duration) {
        let previous = self.latest_end.fetch_max(end.as_nanos() as u64, Relaxed);
        let previous = Duration::from_nanos(previous);
        let start = previous.clamp(start, end);
        let mut log = self.tasks[task].lock();
        log.worst_stall = log.worst_stall.max((end - start).saturating_sub(work));
        match log.slices.last_mut() {
            // A longer gap is idle time, or a stall that a timeline should show.
            Some(last) if last.end == previous && start - last.end < TIME_UNIT => last.end = end,
            _ if previous > end => {}
            _ => log.slices.push(Slice { task, start, end }),
        }
    }

    pub fn completion(&self, task: usize, job: Completion) {
        self.tasks[task].lock().completions.push(job);
    }

    pub fn take_log(&self) -> Log {
        let mut log = Log::default();
        for task in &self.tasks {
            let task = std::mem::take(&mut *task.lock());
            log.slices.extend(task.slices);
            log.completions.push(task.completions);
            log.worst_stall = log.worst_stall.max(task.worst_stall);
        }
        log.slices.sort_by_key(|slice| (slice.start, slice.end));
        log
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_piece_that_was_suspended_neither_overlaps_others_nor_counts_as_a_stall() {
        let slice = |(task, start, end)| Slice {
            task,
            start: Duration::from_micros(start),
            end: Duration::from_micros(end),
        };
        let recorder = Recorder::new(2);
        for piece in [(0, 0, 50), (1, 70, 120), (1, 120, 170), (0, 50, 200)] {
            recorder.piece(slice(piece), TIME_UNIT);
        }
        let log = recorder.take_log();
        assert_eq!(
            log.slices,
            [(0, 0, 50), (1, 70, 170), (0, 170, 200)].map(slice)
        );
        assert_eq!(log.worst_stall, Duration::ZERO);
    }
}
