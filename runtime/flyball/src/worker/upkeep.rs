//! What a worker does now and then: takes up aborts and changed limits, and gives memory back.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use flyball_control::Nanos;

use super::Workers;
use super::policies::Queue;
use super::state::{KEPT_QUEUES, State};
use crate::raw::review;
use crate::sys::memory;

/// A worker that holds tasks back looks this often whether it should go on doing so.
pub(super) const LONGEST_HOLD: Nanos = 20_000_000;

/// A review meets every waiting task. The next waits this many times as long as it took.
const REVIEW_SPACING: Nanos = 50;

/// A review that was descheduled must not put the next off for long.
const LONGEST_REVIEW_PAUSE: Nanos = 100_000_000;

/// Bursts that follow each other more closely than this keep their memory.
const TIDY_INTERVAL: Nanos = 500_000_000;

impl State {
    /// When a worker with nothing to poll must look again at what it holds.
    pub(super) fn next_attention(&self, now: Nanos) -> Nanos {
        let review = match review::requests() == self.reviewed {
            true => now + LONGEST_HOLD,
            false => self.next_review.max(now),
        };
        let release = (self.scheduler.next_release()).map_or(Nanos::MAX, |it| it.min(review));
        release.min(self.next_tending)
    }

    #[inline]
    pub(super) fn review_if_due(&mut self, workers: &std::sync::Arc<Workers>, now: Nanos) {
        let requests = review::requests();
        if requests != self.reviewed && now >= self.next_review {
            self.reviewed = requests;
            let start = workers.clock.now();
            self.follow_rules(workers, now);
            self.recall(workers, now);
            self.scheduler.review(now);
            if self.crew.polls().next().is_some() {
                // One of them may be governed now.
                self.next_tending = 0;
            }
            workers.detached.hurry_aborted(now);
            let cost = workers.clock.now().saturating_sub(start);
            self.next_review = now + (REVIEW_SPACING * cost).min(LONGEST_REVIEW_PAUSE);
        }
    }
}

pub(super) struct Tidying {
    next: AtomicU64,
    /// Whether a table is large, so that it is worth waking for.
    expects_waste: AtomicBool,
}

impl Tidying {
    pub(super) fn new() -> Self {
        Self {
            next: TIDY_INTERVAL.into(),
            expects_waste: false.into(),
        }
    }

    #[cold]
    pub(super) fn expect_waste(&self) {
        self.expects_waste.store(true, Relaxed);
    }

    /// When a worker that last polled at `time` should wake to tidy up.
    pub(super) fn due_after(&self, time: Nanos) -> Nanos {
        let next = self.next.load(Relaxed);
        let is_due = self.expects_waste.load(Relaxed) && time + TIDY_INTERVAL >= next;
        if is_due { next } else { Nanos::MAX }
    }
}

impl Workers {
    #[inline]
    pub(super) fn tidy_if_due(&self, now: Nanos) {
        let next = self.tidying.next.load(Relaxed);
        let claim =
            || (self.tidying.next).compare_exchange(next, now + TIDY_INTERVAL, Relaxed, Relaxed);
        if now >= next && claim().is_ok() {
            self.tidy(now);
        }
    }

    #[cold]
    fn tidy(&self, now: Nanos) {
        let (mut is_large, mut was_wasteful) = (false, false);
        self.tidying.expects_waste.store(false, Relaxed);
        for worker in &self.all {
            is_large |= worker.timers.shrink();
            let mut state = worker.lock();
            let open = state.open_queues;
            if open > KEPT_QUEUES {
                state.close_queues(now);
                was_wasteful |= state.open_queues < open / 2;
            }
            was_wasteful |= state.registry.shrink();
            is_large |= state.registry.end() > memory::SMALL || state.open_queues > KEPT_QUEUES;
        }
        // One worker's tasks may have passed through the queues of all.
        for worker in self.all.iter().filter(|_| was_wasteful) {
            let mut state = worker.lock();
            state.scheduler.shrink(Queue::shrink);
            (state.back.iter_mut()).for_each(|back| back.scheduler.shrink(Queue::shrink));
            state.unsure.shrink_to_fit();
            state.deferred.shrink_to_fit();
            state.departed.shrink_to_fit();
            worker.inbox.lock().shrink();
        }
        self.groups.shrink();
        if is_large {
            self.tidying.expect_waste();
        }
    }
}
