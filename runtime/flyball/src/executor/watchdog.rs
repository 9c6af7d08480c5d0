//! The thread that watches the workers: it finds long and stalled polls, asks again for refused
//! threads, runs the balance loop, and sees a shutdown through. It sleeps while the workers do.
//!
//! It runs no user code and waits for no worker's lock, so no program can hold it up. Reports go
//! to a thread of their own, and threads for the pool are started by another.

use std::io;
use std::sync::atomic::Ordering::Acquire;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use super::Executor;
use super::balance::Balance;
use crate::raw::contain_panic;
use crate::sys::poll_thread::OwnStanding;
use crate::sys::sync::thread;
use crate::threads::{join_by, spawn_helper};
use crate::worker::{Stall, TICK_RANGE, Workers};

/// While a shutdown only waits for polls, it looks ever less often, down to this.
const LONGEST_SHUTDOWN_TICK: Duration = Duration::from_secs(1);

/// The reports that may wait behind a blocked callback or log. Later ones are only counted.
const MOST_WAITING_REPORTS: usize = 256;

/// After this many ticks without a thread that was asked for, the OS has refused it.
const TICKS_TO_REFUSAL: u32 = 20;

enum Report {
    /// With the time at which it was found.
    Stall(Box<Stall>, Instant),
    NoPreemption(&'static str),
    NoThread,
}

struct Watchdog {
    executor: Arc<Executor>,
    reports: Option<mpsc::SyncSender<Report>>,
    has_reported_failure: bool,
    ticks_short: u32,
    helpers: Vec<thread::JoinHandle<()>>,
}

impl Executor {
    /// Starts the watchdog, unless it runs already.
    pub(crate) fn start_watchdog(self: &Arc<Self>) -> io::Result<()> {
        let mut slot = self.watchdog_thread.lock();
        if slot.is_none() {
            self.watchdog.prepare();
            let watchdog = Watchdog {
                executor: Arc::clone(self),
                reports: None,
                has_reported_failure: false,
                ticks_short: 0,
                helpers: Vec::new(),
            };
            *slot = Some(spawn_helper("flyball-monitor", Some(self.id), || {
                watchdog.run()
            })?);
        }
        Ok(())
    }

    fn is_at_rest(&self) -> bool {
        let is_undriven = !self.config.multi_thread && !self.worker_turn.is_taken();
        is_undriven && !self.threads.is_short() || self.are_at_rest()
    }
}

impl Watchdog {
    fn run(mut self) {
        let executor = Arc::clone(&self.executor);
        let tick = executor.watchdog.tick;
        let (own, mut has_mask) = (OwnStanding::default(), false);
        let (mut wait, mut balance, mut stalls) = (tick, Balance::default(), Vec::new());
        loop {
            executor.watchdog.signal.lower();
            if executor.is_closing() {
                break;
            }
            has_mask = has_mask || executor.threads.adopt_signal_mask();
            own.set(executor.watchdog_standing());
            if !executor.watchdog.sleep_if(|| executor.is_at_rest()) {
                executor.watchdog.wait(wait);
            }
            if executor.is_closing() {
                break;
            }
            if !executor.clock.is_paused() {
                // Looking again just as a poll would stall catches one that ends before a tick.
                let soonest = executor.check_polls(executor.clock.now(), &mut stalls);
                wait = Duration::from_nanos(soonest).clamp(TICK_RANGE.0, tick);
            }
            self.grow_pool();
            crate::sys::door::look();
            for stall in stalls.drain(..) {
                executor.tell_observer(&stall);
                self.report(Report::Stall(Box::new(stall), Instant::now()));
            }
            if let Some(cause) = executor
                .preemption_failure()
                .filter(|_| !self.has_reported_failure)
            {
                self.has_reported_failure = self.report(Report::NoPreemption(cause));
            }
            balance.run(&executor);
        }
        self.see_shutdown_through();
        self.reports = None;
        (self.helpers.into_iter()).for_each(|helper| join_by(helper, None));
    }

    /// Returns whether the pool lacked a thread.
    fn grow_pool(&mut self) -> bool {
        let pool = &self.executor.threads;
        #[cfg(not(flyball_loom))]
        self.helpers.retain(|helper| !helper.is_finished());
        let is_short = pool.is_short();
        self.helpers.extend(pool.grow_aside());
        self.ticks_short = if is_short {
            self.ticks_short.saturating_add(1)
        } else {
            0
        };
        if self.ticks_short == TICKS_TO_REFUSAL {
            self.report(Report::NoThread);
        }
        is_short
    }

    fn see_shutdown_through(&mut self) {
        let executor = Arc::clone(&self.executor);
        let (mut wait, mut progress, mut sent) = (TICK_RANGE.1, None, 0);
        loop {
            executor.watchdog.signal.lower();
            if executor.is_torn_down.load(Acquire) || !executor.config.multi_thread {
                return;
            }
            executor.watchdog.signal.park(Some(wait));
            if executor.watchdog.signal.is_raised() {
                continue;
            }
            let before = std::mem::replace(&mut progress, executor.cancels.progress());
            if progress.is_some()
                && progress == before
                && sent < executor.config.max_blocking_threads
            {
                sent += 1;
                executor.queue_for_shutdown(|executor| executor.cancels.drain());
            }
            let is_needed = self.grow_pool() || progress.is_some();
            wait = if is_needed {
                TICK_RANGE.1
            } else {
                LONGEST_SHUTDOWN_TICK.min(2 * wait)
            };
        }
    }

    /// Returns whether the report is on its way.
    fn report(&mut self, report: Report) -> bool {
        if self.reports.is_none() {
            let (sender, reports) = mpsc::sync_channel(MOST_WAITING_REPORTS);
            let workers: Arc<Workers> = Arc::clone(&self.executor);
            let deliver = move || {
                workers.threads.adopt_signal_mask();
                reports.iter().for_each(|report| deliver(&workers, report));
            };
            if let Ok(reporter) = spawn_helper("flyball-reports", Some(self.executor.id), deliver) {
                self.helpers.push(reporter);
                self.reports = Some(sender);
            }
        }
        (self.reports.as_ref()).is_some_and(|reports| reports.try_send(report).is_ok())
    }
}

fn deliver(workers: &Workers, report: Report) {
    contain_panic(|| match report {
        Report::Stall(stall, found) => workers.report_live_stall(*stall, found),
        Report::NoPreemption(cause) => tracing::warn!("polls will not be preempted: {cause}"),
        Report::NoThread => tracing::warn!("the system refuses a thread that the runtime needs"),
    });
}
