use std::num::NonZeroU32;

use crate::{Bcc, Round, Standing};

/// Solves the paper's fairness equation: over a window of H rounds, Σ τp_i = Σ θ_i · τr.
///
/// A budget is the process's share of τr°, plus its error so far spread evenly over the rounds
/// that are left in the window. So an error is gone when the window ends, unless it is larger
/// than the budgets that are left or arises in the last round.
#[derive(Clone, Copy, Debug)]
pub struct FairShare {
    window: NonZeroU32,
    /// The current round included.
    rounds_left: NonZeroU32,
}

impl FairShare {
    /// A window of `rounds`, H. A longer one corrects more gently.
    pub fn new(rounds: NonZeroU32) -> Self {
        Self {
            window: rounds,
            rounds_left: rounds,
        }
    }
}

impl Bcc for FairShare {
    fn regulate(&mut self, round: &Round) -> f64 {
        self.rounds_left = NonZeroU32::new(self.rounds_left.get() - 1).unwrap_or(self.window);
        round.target
    }

    fn budget(&self, standing: &Standing) -> f64 {
        let share = standing.theta * standing.target;
        share + (standing.credit - share) / f64::from(self.rounds_left.get())
    }

    fn resting_credit(&self, share: f64) -> f64 {
        share
    }
}
