use std::time::Duration;

use crate::{Bcc, Standing, nanos};

/// Gives every process the same budget each round, whatever it used before.
///
/// With no feedback, a process whose polls outlast the quantum takes more than its share.
#[derive(Clone, Copy, Debug)]
pub struct FixedQuantum {
    quantum: f64,
}

impl FixedQuantum {
    /// A budget of `quantum`. Zero allows one poll a round.
    pub fn new(quantum: Duration) -> Self {
        Self {
            quantum: nanos(quantum).max(1) as f64,
        }
    }
}

impl Bcc for FixedQuantum {
    fn budget(&self, _: &Standing) -> f64 {
        self.quantum
    }
}
