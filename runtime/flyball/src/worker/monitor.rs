//! The thread that watches the workers: it reports and relieves stalls, and runs the balance
//! loop. It sleeps for as long as they all do.

use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use flyball_control::Nanos;

use super::Shared;
use super::balance::Balance;
use super::stall::Stall;
use super::stats::Polling;
use crate::raw::{TaskRef, contain_panic};
use crate::signal::Signal;
use crate::sync::{AtomicBool, Mutex, thread};

/// The monitor looks twice in each stall threshold, within these bounds. The upper one is the
/// pace of the balance loop.
const TICK_RANGE: (Duration, Duration) = (Duration::from_micros(100), Duration::from_millis(5));

/// The least time between two stall warnings, so that a bad task cannot flood the log.
const WARNING_INTERVAL: Nanos = 1_000_000_000;

pub(super) struct Monitor {
    signal: Signal,
    asleep: AtomicBool,
    /// Whether a worker has woken since the last tick. While that goes on the monitor stays up,
    /// which saves each of those wakes a system call.
    active: std::sync::atomic::AtomicBool,
    thread: Mutex<Option<thread::JoinHandle<()>>>,
    pub(super) observer: OnceLock<fn(&Stall)>,
}

impl Monitor {
    pub(super) fn new() -> Self {
        Self {
            signal: Signal::new(None),
            asleep: AtomicBool::new(false),
            active: false.into(),
            thread: Mutex::new(None),
            observer: OnceLock::new(),
        }
    }

    /// Called by a worker that has stopped resting.
    pub(super) fn note_activity(&self) {
        if !self.active.load(Relaxed) {
            self.active.store(true, Relaxed);
        }
        if self.asleep.load(SeqCst) && self.asleep.swap(false, SeqCst) {
            self.signal.raise();
        }
    }

    /// Lets the thread see that the runtime is closing, and returns it.
    pub(super) fn stop(&self) -> Option<thread::JoinHandle<()>> {
        self.signal.raise();
        self.thread.lock().take()
    }
}

/// What the monitor remembers between ticks.
struct Watch {
    shared: Arc<Shared>,
    /// The start of the last poll that was reported, for each worker.
    reported: Vec<Option<Nanos>>,
    next_warning: Nanos,
    unreported: u64,
}

impl Shared {
    /// Starts the monitor, unless it runs already or would have nothing to do.
    pub(crate) fn start_monitor(self: &Arc<Self>) -> io::Result<()> {
        let mut slot = self.monitor.thread.lock();
        let is_needed = self.config.stall_threshold < Duration::MAX || self.workers.len() > 1;
        if slot.is_none() && is_needed {
            let reported = vec![None; self.workers.len()];
            let watch = Watch {
                shared: Arc::clone(self),
                reported,
                next_warning: 0,
                unreported: 0,
            };
            *slot = Some(
                thread::Builder::new()
                    .name("flyball-monitor".to_owned())
                    .spawn(move || watch.run())?,
            );
        }
        Ok(())
    }

    fn is_at_rest(&self) -> bool {
        let is_undriven = !self.config.multi_thread && !self.driving.is_taken();
        let is_idle = is_undriven || self.workers.iter().all(|worker| worker.signal.is_parked());
        is_idle && !self.blocking.is_short()
    }

    /// Has the monitor ask again for a blocking thread that the OS refused.
    pub(crate) fn retry_blocking_thread(&self) {
        self.monitor.note_activity();
    }

    /// The task of a poll, unless it has ended since.
    pub(super) fn polled_task(&self, polling: Polling) -> Option<TaskRef> {
        let core = self.workers[usize::from(polling.placement.registry)]
            .core
            .lock();
        core.registry
            .get(polling.placement.key as usize)
            .filter(|task| task.info().id == polling.task)
            .cloned()
    }
}

impl Watch {
    fn run(mut self) {
        let shared = Arc::clone(&self.shared);
        let monitor = &shared.monitor;
        let tick = (shared.config.stall_threshold / 2).clamp(TICK_RANGE.0, TICK_RANGE.1);
        let mut wait = tick;
        let mut balance = Balance::default();
        crate::threads::adopt(shared.id);
        loop {
            monitor.signal.lower();
            if shared.is_closing() {
                return;
            }
            if !monitor.active.swap(false, Relaxed) && shared.is_at_rest() {
                // A worker that wakes either sees this flag, or is seen by the second look.
                monitor.asleep.store(true, SeqCst);
                if shared.is_at_rest() {
                    monitor.signal.park(None);
                }
                monitor.asleep.store(false, SeqCst);
                continue;
            }
            monitor
                .signal
                .park(Some(std::mem::replace(&mut wait, tick)));
            if !shared.clock.is_paused() {
                // Looking again just as a poll would stall catches one that ends before a tick.
                let soonest = (0..shared.workers.len()).filter_map(|worker| self.check(worker));
                wait = soonest.fold(tick, Duration::min).max(TICK_RANGE.0);
            }
            shared.blocking.retry(&|body| shared.spawn_thread(body));
            if shared.config.multi_thread {
                shared.fill_vacancies();
                balance.run(&shared);
            }
        }
    }

    /// Deals with a stall on a worker, or else returns how soon its poll would be one.
    fn check(&mut self, worker: usize) -> Option<Duration> {
        let shared = &self.shared;
        let may_hand_over =
            shared.config.multi_thread && shared.has_spare_thread(shared.config.max_spare_threads);
        let mut core = shared.workers[worker].core.lock();
        let polling = core.polling?;
        let now = shared.clock.now();
        let elapsed = Duration::from_nanos(now.saturating_sub(polling.since));
        if elapsed < shared.config.stall_threshold {
            return Some(shared.config.stall_threshold - elapsed);
        }
        let mut stall = None;
        if self.reported[worker].replace(polling.since) != Some(polling.since) {
            core.stats.stalls += 1;
            // While this lock is held the poll cannot be charged, so its task is still listed.
            let task = if usize::from(polling.placement.registry) == worker {
                core.registry.get(polling.placement.key as usize).cloned()
            } else {
                shared.polled_task(polling)
            };
            stall = task.map(|task| Stall {
                task: polling.task,
                name: task.info().name().cloned(),
                group: shared.groups.name(task.info().lane),
                location: task.info().location,
                worker,
                elapsed,
            });
        }
        if may_hand_over {
            core.stats.relieved.push(polling);
            shared.hand_over(worker, core);
        } else {
            drop(core);
        }
        if let Some(stall) = stall {
            contain_panic(|| self.report(&stall, now));
        }
        None
    }

    fn report(&mut self, stall: &Stall, now: Nanos) {
        if let Some(observer) = self.shared.monitor.observer.get() {
            observer(stall);
        }
        if let Some(callback) = &self.shared.config.on_stall {
            callback(stall);
        } else if now < self.next_warning {
            self.unreported += 1;
        } else {
            self.next_warning = now + WARNING_INTERVAL;
            let unreported = std::mem::take(&mut self.unreported);
            tracing::warn!(target: "flyball::stall", worker = stall.worker, unreported, "{stall}");
        }
    }
}
