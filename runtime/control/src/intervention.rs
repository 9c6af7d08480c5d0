use crate::Round;

/// Decides when the [`Bcc`](crate::Bcc) computes budgets again.
///
/// After a round with no intervention every process gets the budget that it had before. Credit
/// is still counted, so the next intervention makes up for the error.
pub trait Intervention: Send + 'static {
    /// Returns whether to compute new budgets after `round`.
    fn is_due(&mut self, round: &Round) -> bool;
}
