use super::ranked::{Ranked, ranked_psc};

/// Shortest remaining time: the job with the least work left runs, which ends the most jobs.
///
/// The work left is the paper's ρp(k) = max(ρp(k − 1) − τp(k − 1), 0), so a job that outlasts
/// its declared work stays first. Processes with no job take turns when no job is ready. Pair it
/// with [`Unbounded`](super::Unbounded).
#[derive(Debug)]
pub struct ShortestRemaining<P>(Ranked<P>);

impl<P> Default for ShortestRemaining<P> {
    fn default() -> Self {
        Self(Ranked::new(|job| job.remaining, None))
    }
}

ranked_psc!(ShortestRemaining);
