use crate::{Bcc, Round, Standing};

/// Another BCC's budgets, each to be spent in one slot.
///
/// A process that yields or blocks waits for the next round, even with budget left. Around the
/// [`Cascade`](super::Cascade), and with [`RoundRobin`](super::RoundRobin) as the PSC, this is the
/// PSC+BCC of the paper's experiments.
#[derive(Clone, Copy, Debug, Default)]
pub struct OneSlot<B>(pub B);

impl<B: Bcc> Bcc for OneSlot<B> {
    fn regulate(&mut self, round: &Round) -> f64 {
        self.0.regulate(round)
    }

    fn budget(&self, standing: &Standing) -> f64 {
        self.0.budget(standing)
    }

    fn resting_credit(&self, share: f64) -> f64 {
        self.0.resting_credit(share)
    }

    fn splits_budgets(&self) -> bool {
        false
    }
}
