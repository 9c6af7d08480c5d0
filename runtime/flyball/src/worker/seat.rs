//! A thread's tenure of a worker.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use flyball_control::Nanos;

use super::groups::GroupSettings;
use super::{Shared, Worker};
use crate::clock::{Clock, Stopwatch};
use crate::raw::{DEFAULT_LANE, DeadlineStats, Recycling};

/// What the thread of a worker is doing, as far as a wake or a spawn on it needs to know.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Activity {
    Polling,
    /// Firing timers, turning the driver or calling a hook. It looks at its queue afterwards.
    Chores,
    /// Waiting in the driver, which a wake must end.
    Parked,
}

pub(crate) struct Seat {
    pub(crate) shared: Arc<Shared>,
    worker: Arc<Worker>,
    clock: Arc<Clock>,
    pub(crate) index: usize,
    /// The seat is valid while the worker has this generation. Only a poll can outlast it.
    pub(super) generation: u64,
    pub(crate) stopwatch: Cell<Stopwatch>,
    /// The last reading. In a poll, that is its start.
    pub(crate) now: Cell<Nanos>,
    pub(super) activity: Cell<Activity>,
    /// The lane of the task that is being polled.
    pub(super) lane: Cell<u32>,
    /// When that task should give way. The first checkpoint of the poll finds it out.
    pub(super) slot_end: Cell<Option<Nanos>>,
    /// Whether it has stopped at a checkpoint.
    pub(super) interrupted: Cell<bool>,
    /// Whether its last poll was long, so that what it wakes is better run elsewhere.
    pub(super) expects_long_poll: Cell<bool>,
    /// Time in this poll that it is not charged for.
    pub(super) excused: Cell<Nanos>,
    /// When the worker next looks at I/O.
    pub(super) next_turn: Cell<Nanos>,
    /// Whether every task of the latest batch has left the queue.
    pub(super) is_draining: Cell<bool>,
    _recycling: Recycling,
}

impl Seat {
    pub(super) fn new(shared: &Arc<Shared>, index: usize, generation: u64) -> Self {
        let stopwatch = shared.clock.stopwatch();
        Self {
            shared: Arc::clone(shared),
            worker: Arc::clone(&shared.workers[index]),
            clock: Arc::clone(&shared.clock),
            index,
            generation,
            stopwatch: Cell::new(stopwatch),
            now: Cell::new(stopwatch.set_at()),
            activity: Cell::new(Activity::Chores),
            lane: Cell::new(DEFAULT_LANE),
            slot_end: Cell::new(None),
            interrupted: Cell::new(false),
            expects_long_poll: Cell::new(false),
            excused: Cell::new(0),
            next_turn: Cell::new(0),
            is_draining: Cell::new(false),
            _recycling: Recycling::start(),
        }
    }

    #[inline(always)]
    pub(crate) fn worker(&self) -> &Worker {
        &self.worker
    }

    /// Exact under the core's lock. Without it, the answer may be stale.
    #[inline(always)]
    pub(super) fn is_valid(&self) -> bool {
        self.worker().generation.load(Relaxed) == self.generation
    }

    /// Whether the thread is in a task, and not in a hook or the driver.
    pub(crate) fn is_polling(&self) -> bool {
        self.activity.get() == Activity::Polling
    }

    /// Whether the worker will look at its timers after this poll, with no signal.
    #[inline]
    pub(crate) fn is_polling_as_owner(&self) -> bool {
        self.is_polling() && self.is_valid()
    }

    #[inline(always)]
    pub(super) fn read_clock(&self) -> Nanos {
        self.clock.read(self.stopwatch.get())
    }

    /// Sets the stopwatch, and returns the exact time.
    pub(super) fn synchronise(&self) -> Nanos {
        let stopwatch = self.shared.clock.stopwatch();
        self.stopwatch.set(stopwatch);
        self.now.set(stopwatch.set_at());
        stopwatch.set_at()
    }

    pub(crate) fn excuse(&self, time: Nanos) {
        self.excused.set(self.excused.get().saturating_add(time));
    }

    /// Returns whether the running task should give way now, and notes it if so.
    #[inline]
    pub(crate) fn interrupt_if_due(&self) -> bool {
        let worker = self.worker();
        let slot_end = self.slot_end.get().unwrap_or_else(|| self.find_slot_end());
        let due = slot_end.min(worker.timers.not_before());
        let interrupt = self.read_clock() >= due || worker.signal.is_raised() || !self.is_valid();
        self.interrupted.set(interrupt);
        interrupt
    }

    fn find_slot_end(&self) -> Nanos {
        let mut end = self.worker().core.lock().scheduler.slot_end(self.now.get());
        if self.shared.driver().is_some() {
            end = end.min(self.next_turn.get());
        }
        self.slot_end.set(Some(end));
        end
    }

    /// The lane that a task spawned on this thread inherits.
    #[inline(always)]
    pub(super) fn inherited_lane(&self) -> u32 {
        if self.activity.get() == Activity::Polling {
            self.lane.get()
        } else {
            DEFAULT_LANE
        }
    }

    /// Counts a periodic job for the group of the task that is being polled.
    pub(crate) fn note_job(&self, job: DeadlineStats) {
        let mut core = self.worker().core.lock();
        if let Some(lane) = core.scheduler.group(self.inherited_lane() as usize) {
            lane.stats.deadlines.add(job);
        }
    }

    /// The group of that lane, unless the runtime has shut down.
    pub(crate) fn group(&self) -> Option<Arc<GroupSettings>> {
        let mut core = self.worker().core.lock();
        core.scheduler
            .group(self.inherited_lane() as usize)
            .map(|lane| Arc::clone(lane.settings()))
    }
}
