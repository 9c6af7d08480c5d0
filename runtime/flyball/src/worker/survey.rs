//! Reads the workers' counters into a snapshot, holding no lock for more than a few items.
//!
//! The order is finished tasks, live tasks, then running polls. Time moves through these the
//! other way, so a poll or a task that ends meanwhile may be left out, but is never counted twice.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use flyball_control::Nanos;

use super::groups::GroupSettings;
use super::stats::{GroupTotals, PollTotals, budget};
use super::{Shared, Worker, context};
use crate::raw::TaskRef;
use crate::snapshot::{
    GroupSnapshot, LocationSnapshot, Polls, Snapshot, TaskSnapshot, WorkerSnapshot,
};

/// The tasks that are read under a lock at a time. Each may cost a cache miss.
const TASKS_AT_A_TIME: usize = 128;

/// The same for lanes, each of which has a histogram of a kilobyte.
const LANES_AT_A_TIME: usize = 16;

/// Groups by lane. Holding a group's settings keeps its lane from being given to another, and
/// from being closed.
type Groups = BTreeMap<u32, FoundGroup>;

struct FoundGroup {
    settings: Arc<GroupSettings>,
    totals: GroupTotals,
    budget: Option<Duration>,
}

impl Shared {
    pub(crate) fn snapshot(&self) -> Snapshot {
        let finished = LocationSnapshot::merge(self.workers.iter().flat_map(|it| it.finished()));
        let mut groups = Groups::new();
        let mut tasks = self.survey_tasks(&mut groups);
        self.survey_groups(&mut groups);
        // A task that ended meanwhile may have taken its group with it.
        tasks.retain_mut(|task| {
            let group = groups.get(&(task.group as u32));
            group.map(|group| task.group = group.settings.id).is_some()
        });
        let mut groups: Vec<_> = groups.into_values().map(describe_group).collect();
        groups.sort_unstable_by_key(|group| group.id);

        let workers = self.workers.iter();
        let mut snapshot = Snapshot {
            runtime: self.label(),
            workers: workers
                .map(|it| self.survey_worker(it, &mut tasks))
                .collect(),
            uptime: Duration::from_nanos(self.clock.now()),
            window: Duration::ZERO,
            groups,
            tasks,
            finished,
        };
        let own_poll = context::with_seat_of(self, |seat| {
            let poll = seat.worker().core.lock().polling;
            poll.filter(|_| seat.is_polling_as_owner())
        });
        snapshot.assign_set_points(own_poll.flatten().map(|poll| poll.task.get()));
        snapshot.measure_shares(None);
        snapshot
    }

    /// What reports call the runtime.
    pub(crate) fn label(&self) -> String {
        (self.config.name.clone()).unwrap_or_else(|| self.id.to_string())
    }

    /// The live tasks by id, each with its lane in place of its group.
    fn survey_tasks(&self, groups: &mut Groups) -> Vec<TaskSnapshot> {
        let mut tasks = Vec::new();
        let mut note = |task: &TaskRef| {
            if !task.is_complete() {
                tasks.push(self.describe_task(task));
            }
        };
        for worker in &self.workers {
            // A new task goes from the inbox to the registry, so this order misses none.
            in_chunks(
                TASKS_AT_A_TIME,
                |start, chunk| {
                    let inbox = worker.inbox.lock();
                    chunk.extend(inbox.spawned_among(start, TASKS_AT_A_TIME));
                    Some(start + TASKS_AT_A_TIME).filter(|&next| next < inbox.len())
                },
                |(task, group)| {
                    note(&task);
                    if let Some(group) = group {
                        find(groups, &group);
                    }
                },
            );
            in_chunks(
                TASKS_AT_A_TIME,
                |start, chunk| {
                    let core = worker.core.lock();
                    let keys = start..start + TASKS_AT_A_TIME;
                    chunk.extend(
                        keys.clone()
                            .filter_map(|key| core.registry.get(key).cloned()),
                    );
                    Some(keys.end).filter(|&next| next < core.registry.capacity())
                },
                |task| note(&task),
            );
        }
        tasks.sort_unstable_by_key(|task| task.id);
        tasks.dedup_by_key(|task| task.id);
        tasks
    }

    fn describe_task(&self, task: &TaskRef) -> TaskSnapshot {
        let (info, times) = (task.info(), task.times());
        let periodic = info.periodic();
        TaskSnapshot {
            id: info.id.get(),
            name: info.name().cloned(),
            location: info.location.into(),
            group: info.lane.into(),
            weight: info.weight,
            runnable: task.is_runnable(),
            polls: describe_polls(PollTotals {
                time: times.total(),
                polls: times.polls(),
                longest: times.longest(),
            }),
            current_poll: None,
            set_point: periodic
                .map(|it| it.reservation.lock().demand() / self.workers.len() as f64),
            share: 0.0,
            budget: budget(times.budget()),
            deadlines: periodic.map(|it| *it.stats.lock()),
        }
    }

    fn survey_groups(&self, groups: &mut Groups) {
        find(groups, &self.default_group);
        for state in self.groups.states() {
            let found = find(groups, &state.settings);
            found.totals.add(&state.closed_lanes.lock());
        }
        for worker in &self.workers {
            in_chunks(
                LANES_AT_A_TIME,
                |start, chunk| {
                    let core = worker.core.lock();
                    let mut lanes = core.scheduler.lanes_from(start);
                    chunk.extend(lanes.by_ref().take(LANES_AT_A_TIME).map(|it| {
                        (
                            Arc::clone(it.group.settings()),
                            GroupTotals::of(&it),
                            it.budget,
                        )
                    }));
                    lanes.next().map(|it| it.lane)
                },
                |(settings, totals, last_budget)| {
                    let found = find(groups, &settings);
                    found.totals.add(&totals);
                    found.budget = found.budget.max(budget(last_budget));
                },
            );
        }
    }

    /// Also tells `tasks` of the polls that are running on the worker, or were taken off it.
    fn survey_worker(&self, worker: &Worker, tasks: &mut [TaskSnapshot]) -> WorkerSnapshot {
        let core = worker.core.lock();
        let (now, stats) = (self.clock.now(), &core.stats);
        let age = |since: Nanos| Duration::from_nanos(now.saturating_sub(since));
        for poll in core.polling.iter().chain(&stats.relieved) {
            if let Ok(index) = tasks.binary_search_by_key(&poll.task.get(), |task| task.id) {
                tasks[index].current_poll = Some(age(poll.since));
            }
        }
        WorkerSnapshot {
            round: (stats.last_round).map(|round| Duration::from_nanos(round.measured as Nanos)),
            round_set_point: Duration::from_nanos(self.round()),
            busy_time: Duration::from_nanos(stats.busy),
            current_poll: core.polling.map(|poll| age(poll.since)),
            busy: 0.0,
            stalls: stats.stalls,
        }
    }
}

impl Worker {
    fn finished(&self) -> Vec<LocationSnapshot> {
        let mut sums = Vec::new();
        in_chunks(
            TASKS_AT_A_TIME,
            |start, chunk| {
                let core = self.core.lock();
                let all = &core.stats.finished.sums;
                chunk.extend(all[start..].iter().take(TASKS_AT_A_TIME).map(|sum| {
                    LocationSnapshot {
                        location: sum.location.into(),
                        tasks: sum.tasks,
                        polls: describe_polls(sum.totals),
                    }
                }));
                Some(start + TASKS_AT_A_TIME).filter(|&next| next < all.len())
            },
            |sum| sums.push(sum),
        );
        sums
    }
}

/// Has `copy` fill a chunk under a lock and say where the next starts, and gives each item to
/// `visit` once the lock is free again.
fn in_chunks<T>(
    size: usize,
    mut copy: impl FnMut(usize, &mut Vec<T>) -> Option<usize>,
    mut visit: impl FnMut(T),
) {
    let mut chunk = Vec::with_capacity(size);
    let mut next = Some(0);
    while let Some(start) = next {
        next = copy(start, &mut chunk);
        chunk.drain(..).for_each(&mut visit);
    }
}

fn find<'a>(groups: &'a mut Groups, settings: &Arc<GroupSettings>) -> &'a mut FoundGroup {
    groups.entry(settings.lane).or_insert_with(|| FoundGroup {
        settings: Arc::clone(settings),
        totals: GroupTotals::default(),
        budget: None,
    })
}

fn describe_group(found: FoundGroup) -> GroupSnapshot {
    let FoundGroup {
        settings,
        totals,
        budget,
    } = found;
    GroupSnapshot {
        id: settings.id,
        name: settings.name.clone(),
        location: settings.location.map(Into::into),
        weight: settings.weight(),
        limit: settings.limit(),
        tasks: 0,
        polls: describe_polls(totals.lanes.totals),
        current_polls: Duration::ZERO,
        set_point: None,
        share: 0.0,
        budget,
        deadlines: totals.lanes.deadlines,
        wake_delay: totals.lanes.delays.percentiles(),
        held_time: Duration::from_nanos(totals.held_time),
    }
}

fn describe_polls(totals: PollTotals) -> Polls {
    Polls {
        count: totals.polls,
        time: Duration::from_nanos(totals.time),
        longest: Duration::from_nanos(totals.longest),
    }
}
