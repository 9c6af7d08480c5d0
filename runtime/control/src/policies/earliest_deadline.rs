use super::ranked::{Ranked, ranked_psc};

/// Classical EDF: the job with the earliest deadline runs, whatever it has used.
///
/// A tie goes to the lower id. Processes with no job take turns when no job is ready.
/// Pair it with [`Unbounded`](super::Unbounded).
#[derive(Debug)]
pub struct EarliestDeadline<P>(Ranked<P>);

impl<P> Default for EarliestDeadline<P> {
    fn default() -> Self {
        Self(Ranked::new(|job| job.deadline, None))
    }
}

ranked_psc!(EarliestDeadline);
