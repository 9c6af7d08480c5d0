//! Takes the scheduler's pick, and gets the worker ready to poll it.

use std::sync::atomic::Ordering::Relaxed;

use flyball_control::scheduler::{Accounted, Task};
use flyball_control::{Nanos, Round};

use super::Lease;
use super::batch::Batch;
use super::idle::TIMER_HORIZON;
use super::inbox::Reason;
use super::placement::Regime;
use super::state::{Finding, Running, State};
use crate::raw::{Loan, Runnable, contain_panic};
use crate::sys::sync::SpinGuard;

/// A task whose last poll took this long is expected to keep its worker longer than it takes to
/// wake another.
pub(super) const WORTH_A_WAKE: Nanos = 50_000;

impl Lease {
    /// Takes the next task, and gets ready to poll it.
    #[inline(never)]
    pub(super) fn pick(&self, mut state: SpinGuard<'_, State>) -> Result<Loan, Batch> {
        state.release_unsure();
        let picked = state.scheduler.pick(self.now.get());
        self.prepare_poll(state, picked)
    }

    #[inline(never)]
    pub(super) fn prepare_poll(
        &self,
        mut state: SpinGuard<'_, State>,
        picked: Option<Runnable>,
    ) -> Result<Loan, Batch> {
        let (workers, since) = (&self.workers, self.now.get());
        let placed = match picked {
            Some(task) if self.index >= workers.active() && !task.is_periodic() => {
                return Err(self.pass_on(state, task));
            }
            Some(task) => Some(state.place(workers, task, since).ok_or(Batch::Paused)?),
            None => None,
        };
        (self.worker.backlog).store(state.scheduler.backlog(), Relaxed);
        let displaced = match state.unstopped {
            Some(_) => state.give_way(placed.as_ref().map(|it| &it.0), since),
            None => None,
        };
        let Some((mut task, is_expected_long)) = placed else {
            self.unlock(state);
            self.suspend(displaced);
            return Err(Batch::Empty);
        };
        let timer = self.worker.timers.not_before();
        let expects_long_poll =
            is_expected_long || task.account().last_poll() >= WORTH_A_WAKE as f32;
        self.expects_long_poll.set(expects_long_poll);
        self.slot_end.set(None);
        self.is_eventful.set(false);
        self.group.set(task.info().group());
        let picked = match task.lend() {
            Ok((task, loan)) => {
                let own_group = state.own_group(workers, &task);
                let needs_care =
                    state.follows(&task) || state.is_crowded(workers) || own_group.is_some();
                if !expects_long_poll && !needs_care && state.is_plain() {
                    let longest = since + WORTH_A_WAKE.min(self.priced_from);
                    let until = longest.min(timer).min(self.next_turn.get());
                    state.scheduler.begin_stretch(&task, since, until);
                }
                state.running = Some(Running::new(task, since));
                if is_expected_long {
                    self.expect_long_poll(&mut state);
                }
                own_group.inspect(|&group| self.group.set(group));
                Ok(loan)
            }
            Err(task) => {
                state.overseen = Some((task, since));
                Err(Batch::Detached)
            }
        };
        self.unlock(state);
        self.suspend(displaced);
        if expects_long_poll || timer < since + TIMER_HORIZON {
            workers.cover(self.index, expects_long_poll, since);
        }
        picked
    }

    /// Sends the pick of a worker that rests to one that does not.
    #[cold]
    fn pass_on(&self, mut state: SpinGuard<'_, State>, task: Runnable) -> Batch {
        state.scheduler.abandon(self.now.get());
        let displaced = state.give_way(None, self.now.get());
        drop(state);
        self.suspend(displaced);
        (self.workers).send(self.index % self.workers.active(), task, Reason::Moved);
        Batch::Paused
    }

    /// A governed poll that will be long loses the worker at once, if light work may want that.
    #[cold]
    fn expect_long_poll(&self, state: &mut State) {
        let (workers, now) = (&self.workers, self.now.get());
        let is_sliced = state.regime(workers, self.group.get(), now) == Regime::Sliced;
        let is_due = is_sliced && state.crew.expects_light(now) && !workers.clock.is_paused();
        let running = state.running.as_mut().expect("the poll is about to begin");
        running.is_expected_long = true;
        if is_due {
            state.finding = running.mark_overdue(Finding::SLICED);
            state.is_staffing_due = true;
        }
    }

    #[inline]
    fn unlock(&self, state: SpinGuard<'_, State>) {
        if state.is_staffing_due || state.scheduler.has_round() {
            self.unlock_and_tell(state);
        }
    }

    #[inline(never)]
    fn unlock_and_tell(&self, mut state: SpinGuard<'_, State>) {
        let round = state.scheduler.take_round();
        state.note_round(round, self.now.get());
        match state.is_staffing_due {
            true => self.workers.staff(state),
            false => drop(state),
        }
        self.report_round(round);
    }

    pub(super) fn report_round(&self, round: Option<Round>) {
        if let (Some(hook), Some(round)) = (&self.workers.config.on_round, round) {
            contain_panic(|| hook(self.index, &round));
        }
    }
}
