//! The thread that holds a worker, and how much of its poll has been computing.

use std::sync::Arc;

use flyball_control::Nanos;

use crate::sys::poll_thread::{PollThread, Times};

/// Reading a thread's CPU clock costs a system call, so a poll does not begin with one. The holder
/// takes a *baseline* this often, and a long poll is measured from that.
pub(super) const BASELINE_INTERVAL: Nanos = 1_000_000;

#[derive(Clone)]
pub(super) struct Holder {
    pub(super) thread: Arc<PollThread>,
    /// Its clocks before its poll, less the time that it has parked since.
    pub(super) baseline: Times,
}

impl Holder {
    /// The most that its CPU clock can have shown at `time`.
    pub(super) fn clocks_at(&self, time: Nanos) -> Times {
        Times {
            cpu: self.baseline.cpu + time.saturating_sub(self.baseline.wall),
            wall: time,
        }
    }

    /// How long it has computed between `time` and `reading`, at least.
    pub(super) fn cpu_since(&self, time: Nanos, reading: Times) -> Nanos {
        let Times { cpu, wall } = reading.since(self.clocks_at(time));
        cpu.min(wall)
    }
}
