use crate::{Intervention, Round};

/// Computes new budgets after every round.
#[derive(Clone, Copy, Debug, Default)]
pub struct EveryRound;

impl Intervention for EveryRound {
    fn is_due(&mut self, _: &Round) -> bool {
        true
    }
}
