//! The counters that a worker keeps as it polls. They sit behind its lock, so they are plain.

use std::collections::HashMap;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use flyball_control::{Nanos, Round};

use super::long_polls::LongPolls;
use crate::group::PollTotals;
use crate::raw::{FutureType, Runnable};

/// The names that are summed for one location. A program may make up a new one for each task.
pub(crate) const MOST_NAMES: usize = 16;

#[derive(Default)]
pub(super) struct Counters {
    /// The sum of its poll times.
    pub(super) busy: Nanos,
    pub(super) preemptions: u64,
    pub(super) last_round: Option<Round>,
    pub(super) finished: FinishedTasks,
    pub(super) long_polls: LongPolls,
}

/// Tasks that have ended, summed by spawn location and future type, which bounds the memory.
#[derive(Default)]
pub(crate) struct FinishedTasks {
    pub(crate) sums: Vec<FinishedSum>,
    by_address: HashMap<(usize, usize), usize>,
    /// The sum that was last added to, which is most often the next as well.
    recent: usize,
}

#[derive(Clone)]
pub(crate) struct FinishedSum {
    pub(crate) location: &'static Location<'static>,
    pub(crate) future: FutureType,
    pub(crate) tasks: u64,
    pub(crate) totals: PollTotals,
    pub(crate) names: Vec<NameSum>,
}

#[derive(Clone)]
pub(crate) struct NameSum {
    pub(crate) name: Arc<str>,
    pub(crate) tasks: u64,
    pub(crate) totals: PollTotals,
}

impl FinishedSum {
    /// With no room for a new name, the one with the least time makes way if the task had more.
    #[inline(never)]
    fn add_named(&mut self, name: &Arc<str>, task: &Runnable) {
        let (names, times) = (&mut self.names, task.times());
        if !names.iter().any(|sum| sum.name == *name) {
            let new = NameSum {
                name: Arc::clone(name),
                tasks: 0,
                totals: PollTotals::default(),
            };
            if names.len() < MOST_NAMES {
                names.push(new);
            } else {
                let least = names.iter_mut().min_by_key(|sum| sum.totals.time);
                if let Some(least) = least.filter(|sum| sum.totals.time < times.total()) {
                    *least = new;
                }
            }
        }
        if let Some(sum) = names.iter_mut().find(|sum| sum.name == *name) {
            sum.tasks += 1;
            sum.totals
                .add(times.total(), times.polls(), times.longest());
        }
    }
}

impl FinishedTasks {
    #[inline]
    pub(crate) fn add(&mut self, task: &Runnable) {
        let (location, future) = (task.info().location(), task.future());
        if !self.sums.get(self.recent).is_some_and(|sum| {
            std::ptr::eq(sum.location, location) && sum.future.key() == future.key()
        }) {
            self.look_up(location, future);
        }
        let (sum, times) = (&mut self.sums[self.recent], task.times());
        sum.tasks += 1;
        sum.totals
            .add(times.total(), times.polls(), times.longest());
        if let Some(name) = task.info().name() {
            sum.add_named(name, task);
        }
    }

    /// Whether a task of the same location and future has ended.
    pub(super) fn has_met(&self, task: &Runnable) -> bool {
        let location = std::ptr::from_ref(task.info().location()).addr();
        (self.by_address).contains_key(&(location, task.future().key()))
    }

    #[inline(never)]
    fn look_up(&mut self, location: &'static Location<'static>, future: FutureType) {
        self.recent = *self
            .by_address
            .entry((std::ptr::from_ref(location).addr(), future.key()))
            .or_insert_with(|| {
                self.sums.push(FinishedSum {
                    location,
                    future,
                    tasks: 0,
                    totals: PollTotals::default(),
                    names: Vec::new(),
                });
                self.sums.len() - 1
            });
    }
}

/// A budget for a report, if it is one that bounds anything.
pub(crate) fn budget(nanos: f32) -> Option<Duration> {
    (nanos > 0.0 && nanos.is_finite()).then(|| Duration::from_nanos(nanos as Nanos))
}
