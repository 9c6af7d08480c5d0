use std::time::Duration;

use super::ranked::{Ranked, ranked_psc};
use crate::{Job, nanos};

/// LLF: the job that can least afford to wait runs.
///
/// A job's laxity is the time to its deadline less its remaining work. Processes with no job take
/// turns when no job is ready. Pair it with [`Unbounded`](super::Unbounded).
#[derive(Debug)]
pub struct LeastLaxity<P>(Ranked<P>);

impl<P> LeastLaxity<P> {
    /// Compares laxities every `quantum`, and at every wake.
    pub fn new(quantum: Duration) -> Self {
        // This orders jobs as laxity does, and stays fixed while they wait.
        let latest_start = |job: Job| job.deadline.saturating_sub(job.remaining);
        Self(Ranked::new(latest_start, Some(nanos(quantum))))
    }
}

ranked_psc!(LeastLaxity);
