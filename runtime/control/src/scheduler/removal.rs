//! Taking tasks and lanes out of a scheduler: for a thief, the balance loop or shutdown.

use super::{Group, LaneReport, Scheduler, Task};
use crate::{Nanos, Psc};

impl<T: Task, Q: Psc<T>, G: Group> Scheduler<T, Q, G> {
    /// Closes the lanes that are out of the competition and whose group `is_gone`, gives
    /// `retire` a last report of each, and returns their number.
    pub fn close_lanes(
        &mut self,
        mut is_gone: impl FnMut(&G) -> bool,
        mut retire: impl FnMut(LaneReport<'_, G>),
    ) -> usize {
        let closed = self
            .lanes
            .0
            .iter_mut()
            .enumerate()
            .filter_map(|(index, lane)| {
                let lane = lane.take_if(|lane| {
                    lane.ticket.is_some() && lane.held_since.is_none() && is_gone(&lane.group)
                })?;
                retire(Self::report((index, &lane)));
                Some(())
            });
        closed.count()
    }

    /// Shows a lane's waiting tasks to `select`, and removes up to `limit` that it accepts.
    /// Their debts go with them. Tasks that a limit holds back stay.
    pub fn extract(
        &mut self,
        lane: usize,
        limit: usize,
        select: &mut dyn FnMut(&T) -> bool,
        taken: &mut Vec<T>,
        now: Nanos,
    ) {
        if let Some(lane) = self
            .lanes
            .get(lane)
            .filter(|lane| lane.held_since.is_none())
        {
            let before = taken.len();
            lane.tasks.extract(limit, select, taken, now);
            self.backlog -= taken.len() - before;
        }
    }

    /// Removes every task and lane, for good.
    pub fn close(&mut self, now: Nanos) -> Vec<T> {
        self.abandon(now);
        let mut tasks: Vec<T> = std::iter::from_fn(|| self.jobs.pop(now)).collect();
        for mut lane in self.lanes.0.drain(..).flatten() {
            lane.tasks
                .extract(usize::MAX, &mut |_| true, &mut tasks, now);
            tasks.append(&mut lane.held_jobs);
        }
        (self.backlog, self.jobs_waiting) = (0, 0);
        tasks
    }

    /// Removes up to `limit` waiting tasks that can move to another worker.
    pub fn steal(&mut self, limit: usize, taken: &mut Vec<T>, now: Nanos) {
        self.admit_arrivals(now);
        // Groups that wait for a turn go first. The visit takes nothing.
        let mut lanes = Vec::new();
        let mut note = |ticket: &super::Ticket| {
            lanes.push(ticket.lane);
            false
        };
        self.groups
            .extract(usize::MAX, &mut note, &mut Vec::new(), now);
        lanes.extend(self.current.as_ref().map(|ticket| ticket.lane));

        let full = taken.len().saturating_add(limit);
        for lane in lanes {
            if taken.len() < full {
                self.extract(
                    lane,
                    full - taken.len(),
                    &mut |task| !task.is_periodic(),
                    taken,
                    now,
                );
            }
        }
    }
}
