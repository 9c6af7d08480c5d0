//! Blocking jobs that are charged to a group, and held to its limit.
//!
//! Under a limit, a group's jobs start one after another, and only the next has a thread while it
//! waits. A backlog would otherwise take every thread of the pool from the other groups. Where the
//! runtime can stop a thread, a job then runs as a poll of its group. Elsewhere it runs to its end,
//! and the group pays with a pause.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use flyball_control::Nanos;

use super::blocking::{ClockHold, queue};
use crate::group::GroupState;
use crate::raw::{Info, Runnable, TaskRef};
use crate::sys::mutex::Mutex;
use crate::sys::thread::own_cpu_time;
use crate::threads::BlockingJob;
use crate::worker::{Workers, context};

/// A job that waits looks this often for an abort, a changed limit or shutdown.
const LONGEST_NAP: Nanos = 20_000_000;

pub(super) struct GroupJob {
    pub(super) task: Runnable,
    pub(super) group: Arc<GroupState>,
    pub(super) location: &'static Location<'static>,
    pub(super) hold: Option<ClockHold>,
}

/// By the index of each group that has a job about to start, the jobs behind that one.
#[derive(Default)]
pub(super) struct Lines(Mutex<BTreeMap<u32, VecDeque<GroupJob>>>);

/// The head of a group's line. If its job is dropped unrun, so are those behind it.
struct Head {
    lines: Option<Arc<Lines>>,
    group: u32,
}

impl Lines {
    pub(super) fn submit(
        self: &Arc<Self>,
        workers: &Arc<Workers>,
        job: GroupJob,
    ) -> io::Result<()> {
        let group = &job.group.settings;
        let is_limited = group.tightest_limit().is_some() && !workers.clock.is_paused();
        if is_limited {
            let mut lines = self.0.lock();
            if let Some(line) = lines.get_mut(&group.index) {
                line.push_back(job);
                return Ok(());
            }
            lines.insert(group.index, VecDeque::new());
        }
        job.start(workers, is_limited.then(|| Arc::clone(self)))
    }
}

impl Head {
    /// Gives the next job its place.
    fn leave(&mut self, workers: &Arc<Workers>) {
        let Some(lines) = self.lines.take() else {
            return;
        };
        let mut all = lines.0.lock();
        let Some(next) = all.get_mut(&self.group).and_then(VecDeque::pop_front) else {
            all.remove(&self.group);
            return;
        };
        drop(all);
        // This thread can take it at worst, so it is not refused.
        _ = next.start(workers, Some(lines));
    }
}

impl Drop for Head {
    fn drop(&mut self) {
        let line = (self.lines.take()).and_then(|lines| lines.0.lock().remove(&self.group));
        line.into_iter().flatten().for_each(|job| job.task.cancel());
    }
}

impl GroupJob {
    /// With `lines`, it is the head of one.
    fn start(self, workers: &Arc<Workers>, lines: Option<Arc<Lines>>) -> io::Result<()> {
        let Self {
            task,
            group,
            location,
            hold,
        } = self;
        let (runtime, reference) = (Arc::clone(workers), task.reference());
        let (index, is_limited) = (group.settings.index, lines.is_some());
        let mut head = Head {
            lines,
            group: index,
        };
        let wrapper = move |run: &mut dyn FnMut()| {
            let (workers, _hold) = (&runtime, hold);
            let mut begin = || {
                head.leave(workers);
                run();
            };
            if workers.governs_blocking() || is_limited && workers.can_govern_jobs() {
                return workers.govern(Info::new(location), &group.settings, &mut begin);
            }
            let paid = is_limited.then(|| wait_for_limit(workers, &group, &reference));
            let before = own_cpu_time();
            context::in_group(workers, index, begin);
            let used = own_cpu_time().saturating_sub(before);
            group.count_job(used);
            paid.inspect(|&paid| group.settle_job(paid, used, workers.clock.now()));
        };
        let wrapper = Some(Box::new(wrapper) as _);
        queue(workers, BlockingJob { task, wrapper })
    }
}

/// Returns what has been paid for the job in advance.
fn wait_for_limit(workers: &Workers, group: &GroupState, job: &TaskRef) -> Nanos {
    while !job.is_cancelled() && !workers.is_closing() && !workers.clock.is_paused() {
        let now = workers.clock.now();
        let Some(until) = group.bill(0, now) else {
            return group.prepay_job(now);
        };
        std::thread::sleep(Duration::from_nanos((until - now).min(LONGEST_NAP)));
    }
    0
}
