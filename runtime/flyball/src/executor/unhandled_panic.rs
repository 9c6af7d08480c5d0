//! The end of a current-thread runtime on which a task has panicked, if it was built to end then.

use super::Executor;
use crate::worker::{Batch, Lease, Poller};

/// Every task has been aborted, so each of its polls drops a future.
struct Cancelling;

impl Poller for Cancelling {}

impl Executor {
    /// Drops every task, and passes the panic on to the caller of `block_on`.
    pub(super) fn fail(&self, lease: &Lease) -> ! {
        self.for_each_task(|(task, _)| task.abort());
        while lease.poll_batch(&mut Cancelling) == Batch::Paused {}
        // Programs match on tokio's words.
        panic!(
            "a spawned task panicked and the runtime is configured to shut down on unhandled panic"
        );
    }
}
