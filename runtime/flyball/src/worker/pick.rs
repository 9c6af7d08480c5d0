//! Takes the scheduler's pick, and gets the worker ready to poll it.

use std::sync::atomic::Ordering::Relaxed;

use flyball_control::scheduler::Accounted;
use flyball_control::tuning::SLICE;
use flyball_control::{Nanos, nanos};

use super::Lease;
use super::batch::Batch;
use super::idle::TIMER_HORIZON;
use super::state::{Running, State};
use crate::raw::{Loan, Runnable, contain_panic};
use crate::sys::sync::SpinGuard;

/// A task whose last poll took this long is expected to keep its worker longer than it takes to
/// wake another.
pub(super) const LONG_POLL: Nanos = 50_000;

impl Lease {
    /// A poll of this length is priced by its CPU time, and may be a stall.
    pub(super) fn long_poll(&self) -> Nanos {
        SLICE.min(nanos(self.workers.config.stall_threshold))
    }

    /// Takes the next task, and gets ready to poll it.
    #[inline(never)]
    pub(super) fn pick(&self, mut state: SpinGuard<'_, State>) -> Result<Loan, Batch> {
        let picked = state.scheduler.pick(self.now.get());
        self.prepare_poll(state, picked)
    }

    #[inline(never)]
    pub(super) fn prepare_poll(
        &self,
        mut state: SpinGuard<'_, State>,
        mut picked: Option<Runnable>,
    ) -> Result<Loan, Batch> {
        let is_filling = self.workers.detached.is_filling(&self.workers.config);
        if let Some(task) = picked.take_if(|_| is_filling) {
            let kept = state.defer_if_crowded(&self.workers, task, self.now.get());
            picked = Some(kept.ok_or(Batch::Paused)?);
        }
        let backlog = state.scheduler.backlog();
        self.worker.backlog.store(backlog, Relaxed);
        let displaced = match state.loose {
            Some(_) => state.give_way(picked.as_ref(), self.now.get()),
            None => None,
        };
        let Some(mut task) = picked else {
            drop(state);
            self.suspend(displaced);
            return Err(Batch::Empty);
        };
        let (since, timer) = (self.now.get(), self.worker.timers.not_before());
        let expects_long_poll = task.account().last_poll() >= LONG_POLL as f32;
        self.expects_long_poll.set(expects_long_poll);
        self.slot_end.set(None);
        self.is_eventful.set(false);
        self.group.set(task.info().group());
        let picked = match task.lend() {
            Ok((task, loan)) => {
                if !expects_long_poll && !is_filling && state.is_plain() {
                    let longest = since + LONG_POLL.min(self.long_poll());
                    let until = longest.min(timer).min(self.next_turn.get());
                    state.scheduler.begin_stretch(&task, since, until);
                }
                state.running = Some(Running::new(task, since));
                Ok(loan)
            }
            Err(task) => {
                state.overseen = Some((task, since));
                Err(Batch::Detached)
            }
        };
        if state.scheduler.has_round() {
            self.report_round(state);
        } else {
            drop(state);
        }
        self.suspend(displaced);
        if expects_long_poll || timer < since + TIMER_HORIZON {
            self.workers.cover(self.index, expects_long_poll, since);
        }
        picked
    }

    #[cold]
    fn report_round(&self, mut state: SpinGuard<'_, State>) {
        let round = state.scheduler.take_round();
        state.counters.last_round = round;
        #[cfg(feature = "trace")]
        state.trace_round(self.now.get());
        drop(state);
        if let (Some(hook), Some(round)) = (&self.workers.config.on_round, round) {
            contain_panic(|| hook(self.index, &round));
        }
    }
}
