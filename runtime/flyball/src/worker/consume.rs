//! A poll that computes on the virtual clock, and is sliced as a real one would be.

use flyball_control::Nanos;
use flyball_control::tuning::SLICE;

use super::Lease;
use super::detached::Place;
use super::state::Finding;

impl Lease {
    pub(crate) fn consume(&self, mut time: Nanos) {
        let (clock, simulated) = (&self.workers.clock, &self.thread.simulated);
        while time > 0 {
            let step = time.min(self.simulated_turn_end().saturating_sub(clock.now()));
            simulated.compute(clock, step);
            time -= step;
        }
    }

    /// Waits until the poll may compute, and returns up to when.
    fn simulated_turn_end(&self) -> Nanos {
        let workers = &self.workers;
        if !workers.config.slices_all || !workers.preempts() || !self.is_polling() {
            return Nanos::MAX;
        }
        let since = (self.lock()).and_then(|state| Some(state.running.as_ref()?.since));
        match since {
            Some(since) if workers.clock.now() < since + SLICE => return since + SLICE,
            Some(_) if !workers.detached.has_room(false, &workers.config) => return Nanos::MAX,
            Some(_) => _ = self.call_for_relief(|running| running.mark_overdue(Finding::SLICED)),
            None => {
                if let Place::Absent(_) = workers.detached.of_thread(&self.thread).lock().place {
                    return Nanos::MAX;
                }
            }
        }
        self.thread.simulated.wait_for_turn(&workers.clock)
    }
}
