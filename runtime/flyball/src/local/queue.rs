//! One set's scheduler, its live tasks and its counts. Other threads only read them.

use std::collections::BTreeMap;
use std::panic::Location;
use std::sync::Arc;

use flyball_control::policies::{Cascade, DeadlineFirst, EveryRound};
use flyball_control::scheduler::{
    Accounted, Entry, Group, LaneReport, Occupancy, Outcome, Scheduler, Task,
};
use flyball_control::{Nanos, Pace};
use slab::Slab;

use super::history::{self, SetHistory, TaskHistory};
use super::lane::{Lane, Queued};
use crate::group::{GroupSettings, GroupState, GroupTotals, PollTotals};
use crate::raw::{Id, Polled, Runnable, TaskRef, review};
use crate::worker::{FinishedSum, FinishedTasks};

/// The lanes of groups that have gone are closed past this many, and each time that doubles.
const KEPT_LANES: usize = 16;

/// A set whose tasks a limit holds back looks this often for an abort or a change of the limit.
const LONGEST_HOLD: Nanos = 20_000_000;

/// A poll of this length is reported, since a light request that waits for it is noticeably late.
const REPORTED_POLL: Nanos = 1_000_000;

pub(crate) struct Queue {
    scheduler: Scheduler<Queued, DeadlineFirst<Queued>, Lane>,
    round: Nanos,
    cascade: Cascade,
    live: Slab<(TaskRef, TaskHistory)>,
    history: SetHistory,
    running: Option<Running>,
    /// The latest long poll, which a stall that is reported at its end is laid to.
    last_long: Option<(TaskRef, Running, Nanos)>,
    finished: FinishedTasks,
    long_polls: LongPolls,
    /// The requests for a review that have been met.
    reviewed: u64,
    open_lanes: usize,
    next_sweep: usize,
}

type LongPolls = BTreeMap<&'static Location<'static>, PollTotals>;

#[derive(Clone, Copy)]
struct Running {
    key: u32,
    since: Nanos,
    pace: Pace,
    /// The task in whose poll the set is being polled.
    host: Option<Id>,
}

/// What has come of a poll.
pub(crate) struct Ended {
    /// The task, unless it has been queued again.
    pub(crate) task: Option<Runnable>,
    pub(crate) was_long: bool,
    /// Whether it was long, and was expected to be.
    pub(crate) was_heavy: bool,
}

impl Queue {
    pub(crate) fn new(round: Nanos, cascade: Cascade) -> Self {
        Self {
            scheduler: Scheduler::new(0, round, DeadlineFirst::default(), cascade.clone()),
            round,
            cascade,
            live: Slab::new(),
            history: SetHistory::default(),
            running: None,
            last_long: None,
            finished: FinishedTasks::default(),
            long_polls: LongPolls::new(),
            reviewed: review::requests(),
            open_lanes: 0,
            next_sweep: KEPT_LANES,
        }
    }

    pub(crate) fn set_round(&mut self, round: Nanos) {
        if std::mem::replace(&mut self.round, round) != round {
            self.scheduler.set_target(round);
        }
    }

    pub(crate) fn register(&mut self, task: &mut Runnable, reference: TaskRef) {
        let key = self.live.insert((reference, TaskHistory::default()));
        task.placement().key = u32::try_from(key).expect("a set has fewer than 2^32 tasks");
    }

    pub(crate) fn unregister(&mut self, task: &mut Runnable) -> TaskRef {
        self.finished.add(task);
        self.live.remove(task.placement().key as usize).0
    }

    pub(crate) fn has_lane(&mut self, index: usize) -> bool {
        self.scheduler.group(index).is_some()
    }

    pub(crate) fn open_lane(&mut self, group: Arc<GroupState>, has_timers: bool, now: Nanos) {
        if self.open_lanes >= self.next_sweep {
            let retire = |lane: LaneReport<'_, Lane>| {
                let is_gone = Arc::strong_count(&lane.group.group.settings) == 1;
                is_gone.then(|| Lane::retire(&lane)).is_some()
            };
            self.open_lanes = self.scheduler.close_lanes(retire, now);
            self.next_sweep = KEPT_LANES.max(2 * self.open_lanes);
        }
        self.open_lanes += 1;
        let index = group.settings.index as usize;
        let lane = Lane {
            group,
            totals: GroupTotals::default(),
            has_timers,
        };
        let (bcc, intervention) = (Box::new(self.cascade.clone()), Box::new(EveryRound));
        (self.scheduler).open_lane(index, lane, DeadlineFirst::default(), bcc, intervention);
    }

    /// Adds a registered task, whose lane is open.
    pub(crate) fn push(&mut self, task: Runnable, entry: Entry, now: Nanos) {
        let queued = self.with_pace(task, now);
        self.scheduler.push(queued, entry, now);
    }

    fn with_pace(&self, mut task: Runnable, now: Nanos) -> Queued {
        let (_, history) = self.live[task.placement().key as usize];
        let pace = self.history.pace(history, task.times().polls(), now);
        Queued { task, pace }
    }

    /// The number of tasks that wait for the thread, and not for a limit.
    pub(crate) fn runnable(&self) -> usize {
        self.scheduler.runnable()
    }

    pub(crate) fn occupancy(&self, lane: usize, now: Nanos) -> Occupancy {
        self.scheduler.occupancy(lane, now)
    }

    pub(crate) fn count_waiting(
        &mut self,
        lane: usize,
        test: fn(&Runnable) -> bool,
        now: Nanos,
    ) -> usize {
        (self.scheduler).count_waiting(lane, &|queued| test(&queued.task), now)
    }

    /// When to look again at the tasks that limits hold back, if there may be any.
    pub(crate) fn next_attention(&self, now: Nanos) -> Option<Nanos> {
        Some(self.scheduler.next_release()?.min(now + LONGEST_HOLD))
    }

    pub(crate) fn pick(&mut self, host: Option<Id>, now: Nanos) -> Option<Runnable> {
        // A task may poll its own set.
        if self.running.take().is_some() {
            self.scheduler.abandon(now);
        }
        if self.scheduler.next_release().is_some() && self.reviewed != review::requests() {
            self.reviewed = review::requests();
            self.scheduler.review(now);
        }
        let Queued { mut task, pace } = self.scheduler.pick(now)?;
        self.running = Some(Running {
            key: task.placement().key,
            since: now,
            pace,
            host,
        });
        Some(task)
    }

    /// Charges a poll to its task and its group.
    pub(crate) fn complete(
        &mut self,
        mut task: Runnable,
        polled: Polled,
        used: Nanos,
        now: Nanos,
    ) -> Ended {
        let Some(running) = self.running.take() else {
            // The set was polled inside this poll, and has gone on without it.
            return Ended {
                task: Some(task),
                was_long: false,
                was_heavy: false,
            };
        };
        let (history, polls) = (&mut self.live[running.key as usize].1, task.times().polls());
        self.history.note(history, polls, used, now);
        if history::is_long(used) {
            self.last_long = Some((task.reference(), running, used));
        }
        if used > REPORTED_POLL {
            let sum = self.long_polls.entry(task.info().location()).or_default();
            sum.add(used, 1, used);
        }
        let budget = task.account().budget();
        task.times().record(used, budget);
        if let Some(lane) = self.scheduler.group(task.lane()) {
            lane.note_poll(used);
        }
        let outcome = match polled {
            Polled::Yielded => Outcome::Yielded,
            Polled::Blocked => Outcome::Blocked,
            Polled::Complete => Outcome::Finished,
        };
        let queued = self.with_pace(task, now);
        let left = self.scheduler.complete(queued, used, outcome, now);
        Ended {
            task: left.map(|queued| queued.task),
            was_long: history::is_long(used),
            was_heavy: running.pace != Pace::Short && history::is_long(used),
        }
    }

    /// Has the poll that has just ended count in the open lane to which its task has changed.
    pub(crate) fn transfer(&mut self, task: Runnable, spared: Nanos, now: Nanos) -> Runnable {
        let mut queued = self.with_pace(task, now);
        if self.running.is_some() {
            self.scheduler.transfer_running(&mut queued, now);
            self.scheduler.spare_limit(spared);
        }
        queued.task
    }

    /// Takes out the queued tasks, for the rules to place anew.
    pub(crate) fn withdraw(&mut self, now: Nanos) -> Vec<Runnable> {
        let queued = self.scheduler.withdraw(&mut |_| true, now);
        queued.into_iter().map(|queued| queued.task).collect()
    }

    /// Takes out the queued tasks, and closes every lane. The tasks stay registered.
    pub(crate) fn drain(&mut self, now: Nanos) -> Vec<Runnable> {
        (self.scheduler.lanes_from(0, now)).for_each(|lane| Lane::retire(&lane));
        let queued = self.scheduler.close(now);
        let cascade = self.cascade.clone();
        self.scheduler = Scheduler::new(0, self.round, DeadlineFirst::default(), cascade);
        (self.running, self.last_long, self.open_lanes) = (None, None, 0);
        self.history = SetHistory::default();
        queued.into_iter().map(|queued| queued.task).collect()
    }

    /// Exchanges the registered tasks of two queues that have none queued.
    pub(crate) fn swap_tasks(&mut self, other: &mut Self) {
        std::mem::swap(&mut self.live, &mut other.live);
    }

    pub(crate) fn tasks(&self) -> impl Iterator<Item = &TaskRef> {
        self.live.iter().map(|(_, (task, _))| task)
    }

    /// The task that is being polled, when that began, and the task that polls the set.
    pub(crate) fn running(&self) -> Option<(&TaskRef, Nanos, Option<Id>)> {
        let running = self.running.as_ref()?;
        let (task, _) = &self.live[running.key as usize];
        Some((task, running.since, running.host))
    }

    /// The task whose poll has had at least half of `host`'s time since `since`.
    pub(super) fn blame(&self, host: Id, since: Nanos, now: Nanos) -> Option<TaskRef> {
        let under_way = self.running.map(|poll| {
            let (task, _) = &self.live[poll.key as usize];
            (task, poll, now.saturating_sub(poll.since))
        });
        let ended = (self.last_long.as_ref()).map(|(task, poll, used)| (task, *poll, *used));
        let mut polls = under_way.into_iter().chain(ended);
        let culprit = polls.find(|&(_, poll, used)| {
            let overlap = (poll.since + used).saturating_sub(since.max(poll.since));
            poll.host == Some(host) && 2 * overlap >= now.saturating_sub(since)
        });
        culprit.map(|(task, ..)| task.clone())
    }

    pub(crate) fn long_polls(&self) -> LongPolls {
        self.long_polls.clone()
    }

    pub(crate) fn finished_sums(&self) -> Vec<FinishedSum> {
        self.finished.sums.clone()
    }

    /// What has been counted for each group, with its last budget.
    pub(crate) fn groups(&self, now: Nanos) -> Vec<(Arc<GroupSettings>, GroupTotals, f32)> {
        let describe = |lane: LaneReport<'_, Lane>| {
            let settings = Arc::clone(&lane.group.group.settings);
            (settings, Lane::totals(&lane), lane.budget)
        };
        self.scheduler.lanes_from(0, now).map(describe).collect()
    }
}
