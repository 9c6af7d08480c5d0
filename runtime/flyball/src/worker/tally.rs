//! The counts behind tokio's unstable metrics. They sit behind locks that are held anyway.

use std::cell::Cell;
use std::ops::Range;
use std::sync::Arc;
use std::thread::ThreadId;
use std::time::Duration;

use flyball_control::{Nanos, nanos};

use super::Workers;
use super::inbox::Reason;
use crate::raw::Runnable;

/// The mean poll time moves by one part in this many towards each poll, as in tokio.
const POLLS_IN_MEAN: Nanos = 10;

/// The buckets of a histogram of times. The first starts at zero, and the last has no end.
#[derive(Clone, Debug)]
pub struct Buckets {
    ends: Arc<[Nanos]>,
}

impl Buckets {
    /// The buckets that `boundaries` divide, unless one would be empty.
    pub fn new(boundaries: impl IntoIterator<Item = Duration>) -> Option<Self> {
        let ends: Arc<[Nanos]> = boundaries.into_iter().map(nanos).collect();
        (ends.first() != Some(&0) && ends.is_sorted_by(|a, b| a < b)).then_some(Self { ends })
    }

    pub(crate) fn count(&self) -> usize {
        self.ends.len() + 1
    }

    pub(super) fn find(&self, time: Nanos) -> usize {
        self.ends.partition_point(|&end| end <= time)
    }

    #[track_caller]
    pub(crate) fn range(&self, bucket: usize) -> Range<Duration> {
        let count = self.count();
        assert!(bucket < count, "no bucket {bucket} among {count}");
        let start = bucket.checked_sub(1).map_or(0, |before| self.ends[before]);
        let end = self.ends.get(bucket).copied().unwrap_or(Nanos::MAX);
        Duration::from_nanos(start)..Duration::from_nanos(end)
    }
}

/// The tasks that have been queued by one way: on the worker's own thread, or through its inbox.
#[derive(Clone, Copy, Default)]
pub(crate) struct Arrivals {
    pub(crate) all: u64,
    pub(crate) spawned: u64,
}

impl Arrivals {
    #[inline]
    pub(super) fn note_spawn(&mut self, task: &Runnable) {
        self.spawned += u64::from(task.info().instruments.is_counted);
        self.note_wake(task);
    }

    #[inline]
    pub(super) fn note_wake(&mut self, task: &Runnable) {
        self.all += u64::from(task.info().instruments.is_counted);
    }

    pub(super) fn note_delivery(&mut self, task: &Runnable, reason: &Reason) {
        match reason {
            Reason::Spawned(..) => self.note_spawn(task),
            Reason::Woken(_) => self.note_wake(task),
            Reason::Moved => {}
        }
    }
}

#[derive(Default)]
pub(crate) struct Tally {
    pub(crate) thread: Option<ThreadId>,
    pub(crate) arrivals: Arrivals,
    pub(crate) polls: u64,
    /// The mean, times [`POLLS_IN_MEAN`].
    scaled_mean: Nanos,
    pub(crate) poll_times: Option<(Buckets, Vec<u64>)>,
    pub(crate) stolen: u64,
    pub(crate) thefts: u64,
    pub(crate) idle_parks: Cell<u64>,
    polls_at_last_park: Cell<u64>,
}

impl Tally {
    pub(super) fn new(poll_times: Option<&Buckets>) -> Self {
        Self {
            poll_times: poll_times.map(|buckets| (buckets.clone(), vec![0; buckets.count()])),
            ..Self::default()
        }
    }

    #[inline(always)]
    pub(super) fn note_poll(&mut self, task: &Runnable, used: Nanos) {
        if !task.info().instruments.is_counted {
            return;
        }
        self.polls += 1;
        let mean = if self.polls == 1 {
            used.saturating_mul(POLLS_IN_MEAN - 1)
        } else {
            self.scaled_mean - self.scaled_mean / POLLS_IN_MEAN
        };
        self.scaled_mean = mean.saturating_add(used);
        if let Some((buckets, counts)) = &mut self.poll_times {
            counts[buckets.find(used)] += 1;
        }
    }

    pub(super) fn note_theft(&mut self, tasks: usize) {
        self.stolen += tasks as u64;
        self.thefts += 1;
    }

    pub(super) fn note_park(&self) {
        if self.polls_at_last_park.replace(self.polls) == self.polls {
            self.idle_parks.set(self.idle_parks.get() + 1);
        }
    }

    pub(crate) fn mean_poll_time(&self) -> Duration {
        Duration::from_nanos(self.scaled_mean / POLLS_IN_MEAN)
    }
}

impl Workers {
    /// `read` runs under the worker's lock.
    pub(crate) fn tally<R>(&self, worker: usize, read: impl FnOnce(&Tally) -> R) -> R {
        read(&self.all[worker].lock().tally)
    }

    pub(crate) fn remote_arrivals(&self, worker: usize) -> Arrivals {
        self.all[worker].inbox.lock().arrivals
    }

    pub(crate) fn queue_depth(&self, worker: usize) -> usize {
        let state = self.all[worker].lock();
        state.scheduler.runnable() + state.back_backlog() + state.unsure.len()
    }
}
