//! A worker's loop: maintenance, a batch of polls, and a park when there is nothing to poll.

use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::time::Duration;

use flyball_control::{Nanos, nanos};

use super::Lease;
use super::batch::{Batch, Tasks};
use super::decisions::LONG_POLL;
use super::holder::BASELINE_INTERVAL;
use super::lease::Activity;
use crate::raw::Loan;
use crate::sys::poll_thread::Standing;

/// A busy worker looks at I/O and at its peers this often. A look costs about a microsecond.
const TURN_INTERVAL: Nanos = 50_000;

/// After a batch in which no task yielded, with at least [`LONG_QUEUE`] still waiting, what the
/// driver wakes would mostly wait behind those anyway. So it is turned this much less often.
const QUEUED_TURN_INTERVAL: Nanos = 4 * TURN_INTERVAL;
const LONG_QUEUE: usize = 4;

/// The longest that the driver's own tasks can put off its next turn.
const LONGEST_DRIVER_PAUSE: Nanos = 100_000_000;

impl Lease {
    /// Runs the worker until this thread loses it.
    pub(super) fn run(&self) {
        while !self.workers.is_closing() {
            self.maintain(false);
            match self.poll_batch(&mut Tasks) {
                Batch::Paused => {}
                Batch::Empty if self.hand_back_if_due() => return,
                Batch::Empty => self.rest(),
                Batch::Detached => self.oversee(),
                Batch::Lost => return,
            }
        }
    }

    /// Looks at I/O if that is due or `forced`, and fires timers.
    pub(crate) fn maintain(&self, forced: bool) {
        let workers = &self.workers;
        self.activity.set(Activity::Maintaining);
        self.expects_long_poll.set(false);
        let mut now = self.synchronise();
        workers.pulses.expect(self.index, now);
        if forced || now >= self.next_turn.get() || workers.clock.is_paused() {
            let is_queued =
                self.is_draining.take() && self.worker.backlog.load(Relaxed) >= LONG_QUEUE;
            let interval = if is_queued {
                QUEUED_TURN_INTERVAL
            } else {
                TURN_INTERVAL
            };
            self.next_turn.set(now + interval);
            if workers.driver().is_some() {
                self.turn_driver(now, forced);
                now = self.synchronise();
            }
            self.report_departed();
            crate::sys::door::look();
        }
        workers.tidy_if_due(now);
        if self.worker.timers.not_before() <= now {
            self.guarded(|| self.worker.timers.fire(now));
        }
    }

    /// Delivers I/O events, unless another thread is doing so.
    pub(super) fn turn_driver(&self, now: Nanos, forced: bool) {
        let workers = &self.workers;
        let (Some(driver), Some(mut allowed_from)) =
            (workers.driver(), workers.driver_turn.try_lock())
        else {
            return;
        };
        // Shutdown releases the driver under this lock.
        if workers.is_closing() || now < *allowed_from && !forced && !workers.clock.is_paused() {
            return;
        }
        let mut own_tasks = Duration::ZERO;
        self.guarded(|| own_tasks = driver.turn());
        let was_allowed_from = std::mem::take(&mut *allowed_from);
        if !own_tasks.is_zero() {
            // The groups here get their weight times what the driver's tasks just had.
            let weight = self.worker.lock().scheduler.competing_weight();
            let pause = ((nanos(own_tasks) as f64 * weight) as Nanos).min(LONGEST_DRIVER_PAUSE);
            // A turn comes only between polls. What this one was late by comes off the next pause.
            let lateness = match was_allowed_from {
                0 => 0,
                due => now.saturating_sub(due),
            };
            *allowed_from = workers.clock.now() + pause.saturating_sub(lateness);
        }
    }

    /// Notes that the driver has just delivered its events.
    pub(super) fn defer_turn(&self) {
        self.next_turn.set(self.read_clock() + TURN_INTERVAL);
    }

    /// Takes in what has happened since the last batch, and picks the first task of the next.
    pub(super) fn begin_batch(&self) -> Result<Loan, Batch> {
        let (workers, worker) = (&self.workers, &*self.worker);
        let raised = worker.signal.is_raised() && worker.signal.lower();
        // The signal may have been for shutdown, which is not looked for again before a park.
        if raised && workers.is_closing() {
            return Err(Batch::Lost);
        }
        let now = self.now.get();
        let baseline = (now >= self.next_baseline.get()).then(|| self.thread.read(now));
        let mut state = self.lock().ok_or(Batch::Lost)?;
        if raised {
            workers.open_inbox(&mut state, now);
            if worker.has_news.load(Relaxed) && worker.has_news.swap(false, Acquire) {
                state.next_tending = 0;
            }
        }
        if state.may_go_home(workers, now) {
            self.hand_back(state);
            return Err(Batch::Lost);
        }
        state.review_if_due(workers, now);
        if now >= state.next_tending {
            drop(state);
            self.tend();
            state = self.lock().ok_or(Batch::Lost)?;
        }
        let holder = state.holder.as_mut().expect("this thread holds the worker");
        holder.baseline.wall += self.parked_time.take();
        if let Some(baseline) = baseline {
            holder.baseline = baseline;
            self.next_baseline.set(now + BASELINE_INTERVAL);
        }
        let (is_wary, has_company) = (state.crew.is_wary(now), state.crew.has_company(now));
        let has_company = has_company && workers.config.spares_the_worker();

        // The first task is not charged for all that.
        self.now.set(self.read_clock());
        let picked = self.pick(state);
        self.thread.set_standing(match has_company {
            true => Standing::Prompt,
            false => Standing::Ordinary,
        });
        let loan = picked?;
        self.last_batch.set(now);
        if worker.backlog.load(Relaxed) > 0 || self.was_asked.take() && self.sees_waiting_work() {
            workers.idle.wake_one();
        }
        if has_company && workers.claims.has_deadlines(now) {
            self.thread.note_sleeps();
        }
        if is_wary && !workers.clock.is_paused() {
            self.watch_batch(now);
        }
        Ok(loan)
    }

    /// Has the watchdog look when a poll of the batch that begins at `now` would have become long.
    #[cold]
    fn watch_batch(&self, now: Nanos) {
        // A busy worker moves the look on only when it comes near, since that is a system call.
        if (self.wanted_look.get()).is_none_or(|look| look < now + LONG_POLL / 2) {
            self.want_look(Some(now + TURN_INTERVAL + LONG_POLL));
        }
    }

    #[inline]
    pub(super) fn want_look(&self, time: Option<Nanos>) {
        if time != self.wanted_look.get() && self.workers.watchdog.want_look(self.index, time) {
            self.wanted_look.set(time);
        }
    }
}
