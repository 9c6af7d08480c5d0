use std::collections::BinaryHeap;
use std::time::Duration;

use super::QuantumRoundRobin;
use crate::keyed::Keyed;
use crate::{Arrival, Job, Nanos, Process, Psc};

/// The turn of a process that has no job: one default round.
const BACKGROUND_QUANTUM: Duration = Duration::from_millis(1);

/// What the classical real-time policies share: the job of least rank runs, and processes with
/// no job take turns in the time that is left.
#[derive(Debug)]
pub(super) struct Ranked<P> {
    /// Keyed by rank and id.
    jobs: BinaryHeap<Keyed<(Nanos, u64), P>>,
    rank: fn(Job) -> Nanos,
    /// How long a job runs before the ranks are compared again, if no wake comes first.
    quantum: Option<Nanos>,
    background: QuantumRoundRobin<P>,
    slot_end: Option<Nanos>,
}

impl<P> Ranked<P> {
    pub(super) fn new(rank: fn(Job) -> Nanos, quantum: Option<Nanos>) -> Self {
        Self {
            jobs: BinaryHeap::new(),
            rank,
            quantum,
            background: QuantumRoundRobin::new(BACKGROUND_QUANTUM),
            slot_end: None,
        }
    }
}

impl<P: Process> Psc<P> for Ranked<P> {
    fn push(&mut self, process: P, arrival: Arrival, now: Nanos) {
        match process.job() {
            Some(job) => self.jobs.push(Keyed {
                key: ((self.rank)(job), process.id()),
                item: process,
            }),
            None => self.background.push(process, arrival, now),
        }
    }

    fn pop(&mut self, now: Nanos) -> Option<P> {
        if let Some(job) = self.jobs.pop() {
            self.slot_end = self.quantum.map(|quantum| now.saturating_add(quantum));
            return Some(job.item);
        }
        let process = self.background.pop(now);
        self.slot_end = self.background.slot_end();
        process
    }

    fn slot_end(&self) -> Option<Nanos> {
        self.slot_end
    }
}

/// Implements [`Psc`] for a wrapper of [`Ranked`].
macro_rules! ranked_psc {
    ($policy:ident) => {
        impl<P: $crate::Process> $crate::Psc<P> for $policy<P> {
            fn push(&mut self, process: P, arrival: $crate::Arrival, now: $crate::Nanos) {
                self.0.push(process, arrival, now);
            }

            fn pop(&mut self, now: $crate::Nanos) -> Option<P> {
                self.0.pop(now)
            }

            fn slot_end(&self) -> Option<$crate::Nanos> {
                self.0.slot_end()
            }
        }
    };
}
pub(super) use ranked_psc;
