//! Copies of what the workers have counted, for which no lock is held for more than a few items.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use flyball_control::{Nanos, Round};

use super::counters::FinishedSum;
use super::detached::Place;
use super::state::GroupQueue;
use super::{Side, Workers};
use crate::group::{GroupSettings, GroupTotals};
use crate::raw::{Id, TaskRef};

/// The tasks that are read under a lock at a time. Each may cost a cache miss.
const TASKS_AT_A_TIME: usize = 128;

/// The same for groups, each of which has a histogram of a kilobyte.
const GROUPS_AT_A_TIME: usize = 16;

pub(crate) struct WorkerReport {
    pub(crate) busy: Nanos,
    pub(crate) last_round: Option<Round>,
    /// When its current poll, or slice of one, began.
    pub(crate) polling_since: Option<Nanos>,
    pub(crate) parks_and_unparks: u64,
    pub(crate) preemptions: u64,
    pub(crate) stalls: u64,
}

pub(crate) struct PollUnderWay {
    pub(crate) task: Id,
    #[cfg_attr(not(all(feature = "inspect", unix)), expect(dead_code))]
    pub(crate) began: Nanos,
    /// Its time so far.
    pub(crate) ran: Nanos,
    pub(crate) is_suspended: bool,
}

impl Workers {
    pub(crate) fn count(&self) -> usize {
        self.all.len()
    }

    /// The number of tasks that have been spawned and have not ended.
    pub(crate) fn alive_tasks(&self) -> usize {
        let (mut listed, mut ended) = (0, self.proxies.load(Relaxed));
        for worker in &self.all {
            let state = worker.lock();
            listed += state.registry.len() + worker.inbox.lock().spawned(0, usize::MAX).count();
            ended += state.departed.len();
        }
        listed.saturating_sub(ended)
    }

    /// The number of tasks that other threads have sent and no worker has taken in yet.
    pub(crate) fn inbox_depth(&self) -> usize {
        self.all.iter().map(|it| it.inbox.lock().len()).sum()
    }

    pub(crate) fn report(&self, index: usize) -> WorkerReport {
        let worker = &self.all[index];
        let state = worker.lock();
        WorkerReport {
            busy: state.counters.busy,
            last_round: state.counters.last_round,
            polling_since: state.current().map(|(_, since)| since),
            parks_and_unparks: worker.parks_and_unparks.load(Relaxed),
            preemptions: state.counters.preemptions,
            stalls: worker.stalls.load(Relaxed),
        }
    }

    pub(crate) fn polls_under_way(&self) -> Vec<PollUnderWay> {
        let mut polls = Vec::new();
        for worker in &self.all {
            polls.extend(worker.lock().running.as_ref().map(|running| PollUnderWay {
                task: running.task.info().id,
                began: running.since,
                ran: self.clock.now().saturating_sub(running.since),
                is_suspended: false,
            }));
        }
        for poll in self.detached.all() {
            let record = poll.lock();
            let unmeasured = record.peek(poll.thread.read(self.clock.now()));
            let is_queued = record.place == Place::Queued;
            polls.push(PollUnderWay {
                task: poll.task.info().id,
                began: poll.began,
                ran: record.ran
                    + if is_queued {
                        unmeasured.cpu
                    } else {
                        unmeasured.wall
                    },
                is_suspended: is_queued && record.frozen.is_none(),
            });
        }
        polls
    }

    /// The threads that are in a poll which is neither suspended nor blocked in place, each with
    /// its task and the time at which the poll began.
    #[cfg(all(feature = "inspect", target_os = "linux", target_arch = "x86_64"))]
    pub(crate) fn threads_in_polls(
        &self,
    ) -> Vec<(crate::sys::thread::ThreadClock, TaskRef, Nanos)> {
        let mut polls = Vec::with_capacity(self.all.len());
        for worker in &self.all {
            let state = worker.lock();
            let running = state
                .running
                .as_ref()
                .filter(|it| it.blocking_since.is_none());
            polls.extend(
                running.map(|it| (state.holder().thread.clock, it.task.reference(), it.since)),
            );
        }
        for poll in self.detached.all() {
            let record = poll.lock();
            let is_over = record.returned.is_some() || poll.is_announced.load(Relaxed);
            if record.place != Place::Queued && !is_over {
                polls.push((poll.thread.clock, poll.task.clone(), poll.began));
            }
        }
        polls
    }

    /// Visits every listed task, some twice, with the group that it names if it is not yet let in.
    pub(crate) fn for_each_task(
        &self,
        mut visit: impl FnMut((TaskRef, Option<Arc<GroupSettings>>)),
    ) {
        for worker in &self.all {
            // A new task goes from the inbox to the registry, so this order misses none.
            in_chunks(&mut visit, |start, chunk| {
                let inbox = worker.inbox.lock();
                let spawned = inbox.spawned(start, TASKS_AT_A_TIME);
                chunk.extend(spawned.map(|(task, group)| (task.clone(), group.clone())));
                Some(start + TASKS_AT_A_TIME).filter(|&next| next < inbox.len())
            });
            in_chunks(&mut visit, |start, chunk| {
                let (state, end) = (worker.lock(), start + TASKS_AT_A_TIME);
                chunk.extend(
                    (start..end).filter_map(|key| Some((state.registry.get(key)?.clone(), None))),
                );
                Some(end).filter(|&next| next < state.registry.end())
            });
        }
    }

    /// Visits what each worker has counted for each group, with the group's last budget there.
    pub(crate) fn for_each_group(
        &self,
        mut visit: impl FnMut((Arc<GroupSettings>, GroupTotals, f32)),
    ) {
        // The front comes last, and so gives the budget.
        let sides = |worker| [(worker, Side::Back), (worker, Side::Front)];
        for (worker, side) in self.all.iter().flat_map(sides) {
            in_chunks(&mut visit, |start, chunk| {
                let mut state = worker.lock();
                let mut lanes = state
                    .scheduler_of(side)?
                    .lanes_from(start, self.clock.now());
                for lane in lanes.by_ref().take(GROUPS_AT_A_TIME) {
                    chunk.push((
                        Arc::clone(lane.group.settings()),
                        GroupQueue::totals(&lane),
                        lane.budget,
                    ));
                }
                lanes.next().map(|lane| lane.lane)
            });
        }
    }

    pub(crate) fn for_each_finished_sum(&self, mut visit: impl FnMut(FinishedSum)) {
        for worker in &self.all {
            in_chunks(&mut visit, |start, chunk| {
                let state = worker.lock();
                let sums = &state.counters.finished.sums;
                chunk.extend(sums[start..].iter().take(TASKS_AT_A_TIME).cloned());
                Some(start + TASKS_AT_A_TIME).filter(|&next| next < sums.len())
            });
        }
    }
}

/// Has `copy` fill a chunk under a lock and say where the next starts, and gives each item to
/// `visit` once the lock is free again.
fn in_chunks<T>(
    visit: &mut impl FnMut(T),
    mut copy: impl FnMut(usize, &mut Vec<T>) -> Option<usize>,
) {
    let mut chunk = Vec::with_capacity(TASKS_AT_A_TIME);
    let mut next = Some(0);
    while let Some(start) = next {
        next = copy(start, &mut chunk);
        chunk.drain(..).for_each(&mut *visit);
    }
}
