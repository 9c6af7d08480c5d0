use std::collections::VecDeque;
use std::time::Duration;

use crate::{Arrival, Nanos, Process, Psc, nanos};

/// Classical round robin: each process in turn, for at most a quantum.
///
/// Pair it with [`Unbounded`](super::Unbounded).
#[derive(Debug)]
pub struct QuantumRoundRobin<P> {
    /// Each process, with the length of its next slot.
    queue: VecDeque<(P, Nanos)>,
    quantum: Nanos,
    slot_end: Nanos,
}

impl<P> QuantumRoundRobin<P> {
    /// Turns of `quantum`. A turn ends at the first checkpoint after that.
    pub fn new(quantum: Duration) -> Self {
        Self {
            queue: VecDeque::new(),
            quantum: nanos(quantum),
            slot_end: 0,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }
}

impl<P: Process> Psc<P> for QuantumRoundRobin<P> {
    fn push(&mut self, process: P, arrival: Arrival, now: Nanos) {
        match arrival {
            Arrival::Interrupted => self
                .queue
                .push_front((process, self.slot_end.saturating_sub(now))),
            _ => self.queue.push_back((process, self.quantum)),
        }
    }

    fn pop(&mut self, now: Nanos) -> Option<P> {
        let (process, slot) = self.queue.pop_front()?;
        self.slot_end = now.saturating_add(slot);
        Some(process)
    }

    fn slot_end(&self) -> Option<Nanos> {
        Some(self.slot_end)
    }
}
