use crate::{Bcc, Round, Standing};

/// Another BCC, under the paper's own rules: a fixed θ, and one slot for each process in a round.
///
/// A process that yields or blocks waits for the next round, even with budget left. Around the
/// [`Cascade`](super::Cascade), and with [`RoundRobin`](super::RoundRobin) as the PSC, this is the
/// PSC+BCC of the paper's experiments.
#[derive(Clone, Copy, Debug)]
pub struct OneSlot<B> {
    bcc: B,
    total_weight: f64,
}

impl<B> OneSlot<B> {
    /// θ is a process's fraction of `total_weight`, the weight of all processes, asleep or not.
    ///
    /// A periodic task weighs its load in percent. Whenever the runnable processes weigh more
    /// than the total, θ is a fraction of their weight.
    pub fn new(bcc: B, total_weight: f64) -> Self {
        Self { bcc, total_weight }
    }
}

impl<B: Bcc> Bcc for OneSlot<B> {
    fn regulate(&mut self, round: &Round) -> f64 {
        self.bcc.regulate(round)
    }

    fn budget(&self, standing: &Standing) -> f64 {
        self.bcc.budget(standing)
    }

    fn resting_credit(&self, share: f64) -> f64 {
        self.bcc.resting_credit(share)
    }

    fn splits_budgets(&self) -> bool {
        false
    }

    fn total_weight(&self) -> f64 {
        self.total_weight
    }
}
