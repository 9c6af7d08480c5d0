//! Makes a snapshot from copies of the workers' counters.
//!
//! The order is finished tasks, live tasks, then running polls. Time moves through these the
//! other way, so a poll or a task that ends meanwhile may be left out, but is never counted twice.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use flyball_control::Nanos;

use crate::group::{GroupSettings, GroupTotals, PollTotals};
use crate::local;
use crate::raw::{TaskRef, current};
use crate::snapshot::{
    GroupSnapshot, LocationSnapshot, NameSnapshot, Polls, RouteSnapshot, Snapshot, SubtreeSnapshot,
    TaskSnapshot, WorkerSnapshot,
};
use crate::worker::{FinishedSum, Lease, Workers, budget, context};

/// Groups by index. Holding a group's settings keeps its index from being given to another, and
/// its queues from being closed.
type Groups = BTreeMap<u32, FoundGroup>;

struct FoundGroup {
    settings: Arc<GroupSettings>,
    totals: GroupTotals,
    budget: Option<Duration>,
    billed: Duration,
    /// The polls of its descendants that have gone.
    gone: PollTotals,
}

pub(crate) fn snapshot(workers: &Workers) -> Snapshot {
    let local_queues = workers.local_queues.all();
    let mut finished = Vec::new();
    let mut add_finished = |sum: FinishedSum| {
        let (future, polls) = (
            sum.future.name().map(Into::into),
            describe_polls(sum.totals),
        );
        let names = sum.names.into_iter().map(|sum| NameSnapshot {
            name: sum.name,
            tasks: sum.tasks,
            polls: describe_polls(sum.totals),
        });
        finished.push(LocationSnapshot {
            names: names.collect(),
            ..LocationSnapshot::new(sum.location.into(), future, sum.tasks, polls)
        });
    };
    workers.for_each_finished_sum(&mut add_finished);
    for queue in &local_queues {
        let sums = queue.lock().finished_sums();
        sums.into_iter().for_each(&mut add_finished);
    }

    let (mut tasks, mut groups) = (Vec::new(), Groups::new());
    find(&mut groups, &workers.groups.default);
    workers.for_each_task(|(task, group)| {
        if !task.is_complete() {
            tasks.push(describe_task(&task, workers.count()));
        }
        group.inspect(|group| _ = find(&mut groups, group));
    });
    for queue in &local_queues {
        let live = Vec::from_iter(queue.lock().tasks().cloned());
        let live = live.iter().filter(|task| !task.is_complete());
        tasks.extend(live.map(|task| describe_task(task, workers.count())));
    }
    tasks.sort_unstable_by_key(|task| task.id);
    tasks.dedup_by_key(|task| task.id);

    // While these are held, none can pass its counts to its parent, and be counted twice.
    let states = workers.groups.states();
    for state in &states {
        let found = find(&mut groups, &state.settings);
        (found.billed, found.gone) = (Duration::from_nanos(state.billed()), *state.gone.lock());
        found.totals.add(&state.closed_queues.lock());
    }
    let mut add_group =
        |(settings, totals, last_budget): (Arc<GroupSettings>, GroupTotals, f32)| {
            let found = find(&mut groups, &settings);
            found.totals.add(&totals);
            found.budget = found.budget.max(budget(last_budget));
        };
    workers.for_each_group(&mut add_group);
    for queue in &local_queues {
        let counted = queue.lock().groups(workers.clock.now());
        counted.into_iter().for_each(&mut add_group);
    }
    // A task that ended meanwhile may have taken its group with it.
    tasks.retain_mut(|task| {
        let group = groups.get(&(task.group as u32));
        group.map(|group| task.group = group.settings.id).is_some()
    });
    let describe = |group| describe_group(group, workers.config.target_wait);
    let mut groups: Vec<_> = groups.into_values().map(describe).collect();
    groups.sort_unstable_by_key(|group| group.id);

    for poll in workers.polls_under_way() {
        if let Ok(index) = tasks.binary_search_by_key(&poll.task.get(), |task| task.id) {
            tasks[index].current_poll = Some(Duration::from_nanos(poll.ran));
            tasks[index].suspended = poll.is_suspended;
        }
    }
    for queue in &local_queues {
        show_local_poll(&queue.lock(), &mut tasks, workers.clock.now());
    }
    let mut snapshot = Snapshot {
        runtime: (workers.config.name.clone()).unwrap_or_else(|| workers.id.to_string()),
        workers: (0..workers.count())
            .map(|it| describe_worker(workers, it))
            .collect(),
        uptime: Duration::from_nanos(workers.clock.now()),
        window: Duration::ZERO,
        groups,
        tasks,
        finished: LocationSnapshot::merge(finished),
        routes: describe_routes(workers),
        long_polls: LocationSnapshot::merge(workers.long_polls().into_iter().map(|sum| {
            let future = sum.future.name().map(Into::into);
            LocationSnapshot::new(sum.location.into(), future, 0, describe_polls(sum.totals))
        })),
        long_local_polls: describe_long_polls(&local_queues),
        quota: workers.pacing.snapshot(),
        rules: workers.config.rules.as_ref().map(|it| it.snapshot()),
    };
    let own_poll = context::with_lease_of(workers, Lease::task).flatten();
    snapshot.assign_set_points(own_poll.or(current::id()).map(|task| task.get()));
    snapshot.measure_shares(None);
    snapshot
}

fn describe_routes(workers: &Workers) -> Vec<RouteSnapshot> {
    let parts = workers.routes.totals().into_iter();
    RouteSnapshot::merge(parts.map(|(name, totals)| RouteSnapshot {
        name,
        requests: totals.requests,
        polls: describe_polls(totals.polls),
    }))
}

fn describe_long_polls(queues: &[local::SharedQueue]) -> Vec<LocationSnapshot> {
    let parts = queues.iter().flat_map(|queue| queue.lock().long_polls());
    LocationSnapshot::merge(parts.map(|(location, polls)| {
        LocationSnapshot::new(location.into(), None, 0, describe_polls(polls))
    }))
}

/// Moves the poll that is under way from the task that polls a set to the one that the set polls.
fn show_local_poll(queue: &local::Queue, tasks: &mut [TaskSnapshot], now: Nanos) {
    let Some((task, since, host)) = queue.running() else {
        return;
    };
    let ran = Duration::from_nanos(now.saturating_sub(since));
    let polls = [(host, None), (Some(task.info().id), Some(ran))];
    for (id, poll) in polls.into_iter().filter_map(|(id, poll)| Some((id?, poll))) {
        if let Ok(index) = tasks.binary_search_by_key(&id.get(), |task| task.id) {
            tasks[index].current_poll = poll;
        }
    }
}

/// The task has the index of its group in place of the id.
fn describe_task(task: &TaskRef, workers: usize) -> TaskSnapshot {
    let (info, times) = (task.info(), task.times());
    let periodic = info.periodic();
    TaskSnapshot {
        id: info.id.get(),
        name: info.name().cloned(),
        location: info.location().into(),
        future: task.future().name().map(Into::into),
        group: info.group().into(),
        weight: info.weight,
        runnable: task.is_runnable(),
        suspended: false,
        polls: describe_polls(PollTotals {
            time: times.total(),
            polls: times.polls(),
            longest: times.longest(),
        }),
        current_poll: None,
        set_point: periodic.map(|it| it.reservation.lock().demand() / workers as f64),
        share: 0.0,
        budget: budget(times.budget()),
        deadlines: periodic.map(|it| *it.stats.lock()),
    }
}

fn describe_worker(workers: &Workers, index: usize) -> WorkerSnapshot {
    let report = workers.report(index);
    let age = |since| Duration::from_nanos(workers.clock.now().saturating_sub(since));
    WorkerSnapshot {
        round: (report.last_round).map(|round| Duration::from_nanos(round.measured as u64)),
        round_set_point: Duration::from_nanos(workers.round()),
        busy_time: Duration::from_nanos(report.busy),
        current_poll: report.polling_since.map(age),
        busy: 0.0,
        stalls: report.stalls,
        preemptions: report.preemptions,
    }
}

fn find<'a>(groups: &'a mut Groups, settings: &Arc<GroupSettings>) -> &'a mut FoundGroup {
    if let Some(parent) = &settings.parent {
        find(groups, parent);
    }
    groups.entry(settings.index).or_insert_with(|| FoundGroup {
        settings: Arc::clone(settings),
        totals: GroupTotals::default(),
        budget: None,
        billed: Duration::ZERO,
        gone: PollTotals::default(),
    })
}

fn describe_group(found: FoundGroup, target_wait: Nanos) -> GroupSnapshot {
    let FoundGroup {
        settings,
        totals,
        budget,
        billed,
        gone,
    } = found;
    GroupSnapshot {
        id: settings.id,
        name: settings.name.clone(),
        parent: settings.parent.as_ref().map(|parent| parent.id),
        subtree: (gone.polls > 0).then(|| SubtreeSnapshot {
            polls: describe_polls(gone),
            ..SubtreeSnapshot::default()
        }),
        limited_time: billed,
        location: settings.location.map(Into::into),
        weight: settings.weight(),
        limit: settings.limit(),
        tasks: 0,
        polls: describe_polls(totals.polls),
        current_polls: Duration::ZERO,
        set_point: None,
        share: 0.0,
        budget,
        deadlines: totals.deadlines,
        wake_delay: totals.delays.percentiles(),
        waited: Duration::from_nanos(totals.delays.sum()),
        target_wait: Duration::from_nanos(settings.target_wait().unwrap_or(target_wait)),
        admitted: totals.admitted,
        refused: totals.refused,
        preemptions: totals.preemptions,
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
