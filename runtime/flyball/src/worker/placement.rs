//! Where the task that the front has picked is polled, and what its poll teaches.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use flyball_control::Nanos;
use flyball_control::scheduler::{Accounted, Task};

use super::Workers;
use super::decisions::{Forecast, History, LONG_POLL, MEMORY, Site, Start};
use super::state::State;
use crate::raw::{DEFAULT_WEIGHT, Runnable, review};

/// What becomes of a poll that is long.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Regime {
    /// It keeps the worker until it is a stall.
    InPlace,
    /// It runs to its end on another thread than the worker's.
    Beside,
    /// A weight, limit or period governs it, so its thread is stopped and started.
    Sliced,
}

/// What the tasks of the last seconds have asked for. A weight or a period is a claim against
/// every other task, so it governs the polls of all. So is a blocking job under `Preemption::All`.
#[derive(Default)]
pub(super) struct Claims {
    any_until: AtomicU64,
    deadlines_until: AtomicU64,
}

impl Claims {
    #[inline]
    pub(super) fn note(&self, is_periodic: bool, now: Nanos) {
        // Mostly this only reads, since all workers share it.
        let renew = |until: &AtomicU64| {
            let before = until.load(Relaxed);
            if before < now + MEMORY / 2 {
                until.store(now + MEMORY, Relaxed);
            }
            before <= now
        };
        if is_periodic {
            renew(&self.deadlines_until);
        }
        if renew(&self.any_until) {
            // It calls back what has gone beside the workers.
            review::request();
        }
    }

    pub(super) fn has_any(&self, now: Nanos) -> bool {
        now < self.any_until.load(Relaxed)
    }

    pub(super) fn has_deadlines(&self, now: Nanos) -> bool {
        now < self.deadlines_until.load(Relaxed)
    }
}

#[inline(always)]
fn history(task: &Runnable) -> History {
    let location = std::ptr::from_ref(task.info().location()).addr();
    History {
        site: Site(location, task.future().key()),
        polls: task.times().polls(),
        long_polls: task.times().long_polls(),
    }
}

impl State {
    /// The regime of a task of `group` that this worker has.
    pub(super) fn regime(&mut self, workers: &Workers, group: u32, now: Nanos) -> Regime {
        let queue = self.scheduler.group(group as usize);
        let is_limited = queue.is_some_and(|queue| queue.settings().tightest_limit().is_some());
        match is_limited || workers.claims.has_any(now) || workers.config.slices_all {
            _ if !workers.config.spares_the_worker() => Regime::InPlace,
            false => Regime::Beside,
            true if workers.preempts() => Regime::Sliced,
            true => Regime::InPlace,
        }
    }

    /// Whether the task's polls are placed and noted one by one.
    #[inline(always)]
    pub(super) fn follows(&self, task: &Runnable) -> bool {
        self.forecasts.follows(|| history(task))
    }

    pub(super) fn forecast(&self, task: &Runnable) -> Forecast {
        if task.is_ending() {
            return Forecast::Short;
        }
        (self.forecasts).of(history(task), || self.counters.finished.has_met(task))
    }

    /// Whether any poll may have to wait, or go to another thread, for want of room.
    #[inline]
    pub(super) fn is_crowded(&self, workers: &Workers) -> bool {
        !self.crew.has_slot() || !self.unsure.is_empty() || workers.detached.is_filling()
    }

    /// Queues the pick elsewhere, or gives it back with whether its poll is expected to be long.
    #[inline]
    pub(super) fn place(
        &mut self,
        workers: &Arc<Workers>,
        task: Runnable,
        now: Nanos,
    ) -> Option<(Runnable, bool)> {
        if !workers.config.spares_the_worker() {
            return Some((task, false));
        }
        let is_weighted = self.queue_of(&task).settings().is_weighted();
        let may_be_job = task.is_detached() && workers.governs_blocking();
        if is_weighted || task.info().weight != DEFAULT_WEIGHT || task.is_periodic() || may_be_job {
            workers.claims.note(task.is_periodic(), now);
        }
        if task.is_detached() {
            return Some((task, false));
        }
        self.forecasts.note_pick(history(&task));
        let is_event = workers.pacing.has_quota() && now < self.last_event + LONG_POLL;
        if is_event && !task.is_ending() && self.forecast(&task) == Forecast::Short {
            workers.pacing.want_until(now + MEMORY);
        }
        if self.follows(&task) || self.is_crowded(workers) {
            return self.place_by_forecast(workers, task, now);
        }
        self.crew.note_light(now);
        Some((task, false))
    }

    #[inline(never)]
    fn place_by_forecast(
        &mut self,
        workers: &Arc<Workers>,
        mut task: Runnable,
        now: Nanos,
    ) -> Option<(Runnable, bool)> {
        let forecast = self.forecast(&task);
        if forecast == Forecast::Long {
            task = self.queue_as_long(workers, task, now)?;
        }
        if forecast == Forecast::Short || task.is_periodic() {
            self.crew.note_light(now);
        }
        let start = match self.regime(workers, task.info().group(), now) {
            Regime::Beside => self.crew.start(forecast, now),
            Regime::Sliced if !workers.detached.admits(&task, forecast, &workers.config) => {
                self.scheduler.abandon(now);
                self.defer(task, now);
                return None;
            }
            Regime::Sliced | Regime::InPlace => Start::Here,
        };
        if start == Start::Here {
            return Some((task, forecast == Forecast::Long));
        }
        self.scheduler.abandon(now);
        match start {
            Start::Beside => self.push_back(workers, task, now),
            _ => self.unsure.push_back(task),
        }
        self.is_staffing_due = true;
        None
    }

    /// Has the first task that waits for room go next, if there is some.
    #[inline]
    pub(super) fn release_unsure(&mut self) {
        if !self.unsure.is_empty() && self.crew.has_slot() {
            let task = self.unsure.remove(self.most_useful_unsure());
            task.into_iter()
                .for_each(|task| self.scheduler.push_ahead(task));
            self.is_staffing_due = true;
        }
    }

    /// Polls that are blocked may be waiting for a task from another site. One more from their own
    /// would most likely block too.
    #[cold]
    fn most_useful_unsure(&self) -> usize {
        let blocked = Vec::from_iter(self.crew.blocked().map(|it| history(&it.task).site));
        let is_useful = |task: &Runnable| !blocked.contains(&history(task).site);
        self.unsure.iter().position(is_useful).unwrap_or(0)
    }

    /// Tells a task's site of its poll, which has not been counted yet.
    pub(super) fn teach_site(&mut self, task: &Runnable, is_long: bool) {
        let finished = &self.counters.finished;
        if (self.forecasts).note(history(task), is_long, || finished.has_met(task)) {
            // Others of the site may be waiting among the long polls for no reason.
            review::request();
        }
    }

    /// Notes a poll that has ended, and has not been counted yet. One that has been found long on
    /// its way `has_taught` its site already.
    pub(super) fn learn(&mut self, task: &Runnable, is_long: bool, has_taught: bool, now: Nanos) {
        if !has_taught {
            self.teach_site(task, is_long);
        }
        task.times().note_length(is_long);
        match is_long {
            true => self.crew.note_long(now),
            false => self.crew.note_light(now),
        }
    }
}
