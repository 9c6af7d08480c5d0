use std::collections::VecDeque;
use std::time::Duration;

use super::QuantumRoundRobin;
use crate::{Arrival, Nanos, Process, Psc};

/// Selfish round robin: accepted processes take turns, and keep newcomers waiting.
///
/// A process that wakes starts at priority zero. It is accepted when its priority reaches that
/// of the accepted processes, or when none of them is left. Pair it with
/// [`Unbounded`](super::Unbounded).
#[derive(Debug)]
pub struct SelfishRoundRobin<P> {
    accepted: QuantumRoundRobin<P>,
    /// Each newcomer with its time of arrival, oldest first.
    newcomers: VecDeque<(P, Nanos)>,
    /// A newcomer that arrived at this time has the priority of the accepted processes. Moving
    /// this one number stands in for raising every priority.
    threshold: Nanos,
    /// How fast the threshold moves, against the clock.
    catch_up: f64,
    updated: Nanos,
}

impl<P> SelfishRoundRobin<P> {
    /// Turns of `quantum`, with priorities that grow at the two rates.
    ///
    /// An `accepted_rate` of zero gives round robin. One of `newcomer_rate` or more gives first
    /// come, first served.
    pub fn new(quantum: Duration, newcomer_rate: u32, accepted_rate: u32) -> Self {
        let lead = newcomer_rate.saturating_sub(accepted_rate);
        Self {
            accepted: QuantumRoundRobin::new(quantum),
            newcomers: VecDeque::new(),
            threshold: 0,
            catch_up: f64::from(lead) / f64::from(newcomer_rate.max(1)),
            updated: 0,
        }
    }
}

impl<P: Process> Psc<P> for SelfishRoundRobin<P> {
    fn push(&mut self, process: P, arrival: Arrival, now: Nanos) {
        match arrival {
            Arrival::Woken => self.newcomers.push_back((process, now)),
            _ => self.accepted.push(process, arrival, now),
        }
    }

    fn pop(&mut self, now: Nanos) -> Option<P> {
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.updated, now));
        self.threshold = if self.accepted.is_empty() {
            self.newcomers.front()?.1
        } else {
            self.threshold
                .saturating_add((elapsed as f64 * self.catch_up) as Nanos)
        };
        let due = (self.newcomers.iter()).take_while(|(_, arrived)| *arrived <= self.threshold);
        for (process, _) in self.newcomers.drain(..due.count()) {
            self.accepted.push(process, Arrival::Woken, now);
        }
        self.accepted.pop(now)
    }

    fn slot_end(&self) -> Option<Nanos> {
        self.accepted.slot_end()
    }
}
