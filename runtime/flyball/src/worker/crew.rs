//! The threads that run a multi-thread runtime's workers, and the hand-over between them.
//!
//! A worker is not tied to a thread. While its thread is in a poll, anyone holding the core's
//! lock can end that thread's tenure and post a vacancy, which a spare thread fills. The old
//! thread finds out when its poll returns, and becomes a spare itself.

use std::collections::VecDeque;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Shared;
use super::context::{self, Entered};
use super::core::Core;
use super::lock::Guard;
use super::seat::Seat;
use crate::sync::{Condvar, Mutex, thread};
use crate::threads;

pub(super) struct Crew {
    state: Mutex<State>,
    /// For spare threads.
    posted: Condvar,
    /// For the thread that waits for shutdown.
    all_gone: Condvar,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    live: usize,
    /// Live threads that have no job, including those that are still starting.
    spare: usize,
    threads: Vec<thread::JoinHandle<()>>,
    dismissed: bool,
}

enum Job {
    Run {
        worker: usize,
        generation: u64,
    },
    TearDown,
    /// Go on dropping tasks while a destructor blocks.
    RelieveTearDown,
}

impl Crew {
    pub(super) fn new() -> Self {
        Self {
            state: Mutex::new(State::default()),
            posted: Condvar::default(),
            all_gone: Condvar::default(),
        }
    }

    /// Has the first free thread drop the tasks, and lets all of them end.
    pub(super) fn dismiss(&self) {
        let mut state = self.state.lock();
        state.dismissed = true;
        state.jobs.clear();
        state.jobs.push_back(Job::TearDown);
        self.posted.notify_all();
    }

    /// Waits for the threads to end. Those still running at `deadline` are left to themselves.
    pub(super) fn join(&self, deadline: Option<Instant>) {
        let mut state = self.state.lock();
        while state.live > 0 {
            let timeout =
                deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            if timeout == Some(Duration::ZERO) {
                return;
            }
            state = self.all_gone.wait(state, timeout).0;
        }
        let threads = std::mem::take(&mut state.threads);
        drop(state);
        for thread in threads {
            threads::join_by(thread, deadline);
        }
    }

    fn next_job(&self, keep_alive: Option<Duration>) -> Option<Job> {
        let mut state = self.state.lock();
        let mut timed_out = false;
        while state.jobs.is_empty() && !state.dismissed && !timed_out {
            (state, timed_out) = self.posted.wait(state, keep_alive);
        }
        state.spare -= 1;
        state.jobs.pop_front()
    }
}

/// Counts a thread out once its stop hook has run.
struct Departure(Arc<Shared>);

impl Drop for Departure {
    fn drop(&mut self) {
        let crew = &self.0.crew;
        let mut state = crew.state.lock();
        state.live -= 1;
        if state.live == 0 {
            crew.all_gone.notify_all();
        }
    }
}

/// Ends the process if the scheduler panics, which only a faulty policy can cause. Carrying on
/// would lose tasks, and stopping one thread would hang the runtime.
struct AbortOnUnwind;

impl Drop for AbortOnUnwind {
    fn drop(&mut self) {
        eprintln!(
            "flyball: a PSC, BCC, intervention policy or driver panicked on a worker thread; aborting"
        );
        std::process::abort();
    }
}

impl Shared {
    /// Starts a thread for every worker.
    pub(crate) fn start_workers(self: &Arc<Self>) -> io::Result<()> {
        for worker in 0..self.workers.len() {
            self.crew.state.lock().jobs.push_back(Job::Run {
                worker,
                generation: 0,
            });
            self.start_thread()?;
        }
        Ok(())
    }

    /// Starts a thread with the user's settings, in this runtime's context.
    pub(crate) fn spawn_thread(
        self: &Arc<Self>,
        body: impl FnOnce() + Send + 'static,
    ) -> io::Result<thread::JoinHandle<()>> {
        let shared = Arc::clone(self);
        self.config
            .threads
            .spawn(self.id, Box::new(move |body| shared.in_context(body)), body)
    }

    fn start_thread(self: &Arc<Self>) -> io::Result<()> {
        let mut state = self.crew.state.lock();
        state.live += 1;
        state.spare += 1;
        drop(state);
        let (departure, shared) = (Departure(Arc::clone(self)), Arc::clone(self));
        // The count of live threads must not reach zero before this one's handle is stored.
        self.crew.state.lock().live += 1;
        let _starting = Departure(Arc::clone(self));
        let enter = Box::new(move |body: &mut dyn FnMut()| departure.0.in_context(body));
        let started = self
            .config
            .threads
            .spawn(self.id, enter, move || shared.serve());

        let mut state = self.crew.state.lock();
        #[cfg(not(flyball_loom))]
        state.threads.retain(|thread| !thread.is_finished());
        started
            .map(|thread| state.threads.push(thread))
            .inspect_err(|_| state.spare -= 1)
    }

    fn serve(self: &Arc<Self>) {
        let abort = AbortOnUnwind;
        // A thread that shutdown has taken off its worker must not retire before the teardown.
        let keep_alive = || (!self.is_closing()).then_some(self.config.keep_alive);
        while let Some(job) = self.crew.next_job(keep_alive()) {
            let _entered = context::enter(Entered::Movable);
            match job {
                Job::Run { worker, generation } => {
                    let seat = Rc::new(Seat::new(self, worker, generation));
                    let _seated = context::set_seat(Some(Rc::clone(&seat)));
                    crate::driver::run_loop(self.driver(), || seat.run());
                }
                Job::TearDown => self.tear_down(),
                Job::RelieveTearDown => self.graveyard.relieve(),
            }
            self.crew.state.lock().spare += 1;
        }
        std::mem::forget(abort);
    }

    /// Whether a thread can be had for a vacancy, with at most `extra` beyond one a worker.
    pub(super) fn has_spare_thread(&self, extra: usize) -> bool {
        let state = self.crew.state.lock();
        state.spare > state.jobs.len() || state.live < self.workers.len().saturating_add(extra)
    }

    /// Whether one can be had for a thread that blocks on purpose.
    fn has_thread_to_block(&self) -> bool {
        let (spare, blocking) = (
            self.config.max_spare_threads,
            self.config.max_blocking_threads,
        );
        self.has_spare_thread(spare.saturating_add(blocking))
    }

    /// For a destructor that blocks at shutdown, which may be waiting for another task to end.
    pub(super) fn relieve_tear_down(self: &Arc<Self>) {
        if threads::is_owned_by(self.id) && self.graveyard.has_tasks() && self.has_thread_to_block()
        {
            self.crew.state.lock().jobs.push_back(Job::RelieveTearDown);
            self.fill_vacancies();
        }
    }

    /// Takes a worker from the thread that is in a poll on it, and gives it to another.
    pub(super) fn hand_over(self: &Arc<Self>, worker: usize, mut core: Guard<'_, Core>) {
        let generation = self.unseat(worker, &mut core);
        drop(core);
        self.workers[worker].timers.change_owner();
        let mut state = self.crew.state.lock();
        if !state.dismissed {
            state.jobs.push_back(Job::Run { worker, generation });
            self.crew.posted.notify_one();
        }
        drop(state);
        self.fill_vacancies();
    }

    /// Ends the current tenure of a worker, and returns the generation of the next.
    pub(super) fn unseat(&self, worker: usize, core: &mut Core) -> u64 {
        core.polling = None;
        core.eviction = None;
        core.scheduler.abandon(self.clock.now());
        self.workers[worker].generation.fetch_add(1, Relaxed) + 1
    }

    /// Starts a thread if a vacancy, or the teardown, has none. If the system refuses, the job
    /// waits for a poll to return or for the monitor to try again.
    pub(super) fn fill_vacancies(self: &Arc<Self>) {
        let state = self.crew.state.lock();
        let is_short = state.jobs.len() > state.spare;
        drop(state);
        if is_short && let Err(error) = self.start_thread() {
            tracing::warn!(%error, "could not start a thread to take over a blocked worker");
        }
    }
}

impl Seat {
    /// Gives the worker to another thread, from inside a poll that is about to block.
    pub(super) fn vacate(&self) {
        if !self.shared.has_thread_to_block() {
            return;
        }
        let core = self.worker().core.lock();
        if self.is_valid() && core.polling.is_some() {
            self.shared.hand_over(self.index, core);
        }
    }
}
