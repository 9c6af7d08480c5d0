use std::collections::VecDeque;

use crate::{Arrival, Nanos, Process, Psc};

/// The paper's PSC: each process with a positive budget in turn.
#[derive(Debug)]
pub struct RoundRobin<P> {
    queue: VecDeque<P>,
}

impl<P> Default for RoundRobin<P> {
    fn default() -> Self {
        Self {
            queue: VecDeque::new(),
        }
    }
}

impl<P: Process> Psc<P> for RoundRobin<P> {
    fn push(&mut self, process: P, arrival: Arrival, _: Nanos) {
        match arrival {
            Arrival::Interrupted => self.queue.push_front(process),
            _ => self.queue.push_back(process),
        }
    }

    fn pop(&mut self, _: Nanos) -> Option<P> {
        self.queue.pop_front()
    }
}
