use std::time::Duration;

use crate::{Intervention, Round, nanos};

/// The paper's suggested intervention: new budgets only once measured time has strayed from the
/// old ones by more than a threshold.
///
/// It watches overruns and the error in the round's length. Each is summed since the last
/// intervention, so that a small error which persists is corrected too.
#[derive(Clone, Copy, Debug)]
pub struct Threshold {
    threshold: f64,
    overrun: f64,
    length_error: f64,
}

impl Threshold {
    /// Steps in when either sum exceeds `threshold`.
    pub fn new(threshold: Duration) -> Self {
        Self {
            threshold: nanos(threshold) as f64,
            overrun: 0.0,
            length_error: 0.0,
        }
    }
}

impl Intervention for Threshold {
    fn is_due(&mut self, round: &Round) -> bool {
        self.overrun += round.overrun;
        // A round that is short for want of work is no error.
        if round.saturated {
            self.length_error += round.target - round.measured;
        }
        let due = self.overrun.max(self.length_error.abs()) > self.threshold;
        if due {
            (self.overrun, self.length_error) = (0.0, 0.0);
        }
        due
    }
}
