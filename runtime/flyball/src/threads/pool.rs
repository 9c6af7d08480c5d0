//! The pool of threads that run workers, stand in for them, and do blocking jobs.
//!
//! Every job that may start has a free thread of its own, so none waits for another to end.
//! Sleeping threads are woken one at a time, each by the one before it, so a burst of short jobs
//! costs a few wakes and not one for each job.
//!
//! Every thread starts with the nice value, affinity and signal mask of the one that built the
//! runtime. A caller whose start hook has changed the first two leaves the start to the watchdog.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use slab::Slab;

use super::{ThreadSettings, join_by, spawn_helper};
use crate::raw::Runnable;
use crate::sys::mutex::Unstoppable;
use crate::sys::poll_thread::OwnStanding;
use crate::sys::sync::{Condvar, Mutex, MutexGuard, thread};
use crate::sys::thread::{Heritage, SignalMask};

/// The runtime that the threads serve.
pub(crate) trait Host: Send + Sync {
    /// Calls `body` in the runtime's context.
    fn enter(self: Arc<Self>, body: &mut dyn FnMut());
}

type WorkerJob = Box<dyn FnOnce() + Send>;
type Wrapper = Box<dyn FnOnce(&mut dyn FnMut()) + Send>;

pub(crate) struct BlockingJob {
    /// It is complete after one poll.
    pub(crate) task: Runnable,
    pub(crate) wrapper: Option<Wrapper>,
}

pub(crate) struct Pool {
    state: Mutex<State>,
    job_queued: Condvar,
    thread_ended: Condvar,
    runtime: u64,
    host: Weak<dyn Host>,
    settings: ThreadSettings,
    builders_mask: SignalMask,
    /// There is none without a watchdog.
    builders_heritage: Option<Heritage>,
    /// That of a worker's thread, after its start hook.
    workers_mask: OnceLock<SignalMask>,
    max_blocking: usize,
    keep_alive: Duration,
}

#[derive(Default)]
struct State {
    for_workers: VecDeque<WorkerJob>,
    blocking: VecDeque<BlockingJob>,
    /// The threads that serve the queues, and how many of them are in each kind of job.
    serving: usize,
    in_worker_jobs: usize,
    in_blocking_jobs: usize,
    asleep: usize,
    /// Whether a sleeper has been notified, and none has woken since.
    rousing: bool,
    closed: bool,
    /// The threads to join. An entry is empty while its thread is being started.
    threads: Slab<Option<thread::JoinHandle<()>>>,
    /// The thread that retired last. The next one to retire joins it.
    retired: Option<thread::JoinHandle<()>>,
}

/// The pool without the threads that run or stand in for a worker.
#[cfg(tokio_unstable)]
pub(crate) struct PoolCounts {
    pub(crate) threads: usize,
    pub(crate) idle: usize,
    pub(crate) queued: usize,
}

/// Ends the process if a worker's job panics, which only a faulty driver can cause. Carrying on
/// would lose tasks, and stopping one thread would hang the runtime.
struct AbortOnUnwind;

impl Drop for AbortOnUnwind {
    fn drop(&mut self) {
        eprintln!("flyball: the driver or the scheduler panicked on a worker thread; aborting");
        std::process::abort();
    }
}

impl BlockingJob {
    fn run(mut self) {
        let mut poll = || {
            let info = self.task.info();
            let _counted = super::aside::count(("spawn_blocking", info.location()), Some(info.id));
            _ = self.task.poll();
        };
        match self.wrapper {
            Some(wrapper) => wrapper(&mut poll),
            None => poll(),
        }
        self.task.finish();
    }
}

impl Pool {
    pub(crate) fn new(
        (runtime, host): (u64, Weak<dyn Host>),
        settings: ThreadSettings,
        max_blocking: usize,
        keep_alive: Duration,
        has_watchdog: bool,
    ) -> Self {
        Self {
            state: Mutex::new(State::default()),
            job_queued: Default::default(),
            thread_ended: Condvar::default(),
            runtime,
            host,
            settings,
            builders_mask: SignalMask::current(),
            builders_heritage: has_watchdog.then(Heritage::current),
            workers_mask: OnceLock::new(),
            max_blocking,
            keep_alive,
        }
    }

    /// Queues a worker's job. Unless a thread is free, it waits for one or for [`grow`](Self::grow).
    pub(crate) fn queue(&self, job: impl FnOnce() + Send + 'static) {
        let mut state = self.state.lock();
        state.for_workers.push_back(Box::new(job));
        self.rouse(state);
    }

    /// Queues a blocking job and finds it a thread, or cancels it if the pool is closed.
    ///
    /// Returns `false` if no thread could be started, and the job waits for another or for `grow`.
    /// If the OS refuses one and none could ever take it, it is cancelled and the refusal is returned.
    pub(crate) fn spawn(self: &Arc<Self>, job: BlockingJob) -> io::Result<bool> {
        let mut state = self.state.lock();
        if state.closed {
            drop(state);
            job.task.cancel();
            return Ok(true);
        }
        state.blocking.push_back(job);
        if self.lacks_thread(&state) && !self.may_start_here() {
            self.rouse(state);
            return Ok(false);
        }
        let Err(refusal) = self.reserve(state).map_or(Ok(()), |key| self.start(key)) else {
            return Ok(true);
        };
        let mut state = self.state.lock();
        if state.serving > state.in_worker_jobs + state.for_workers.len() {
            return Ok(false);
        }
        let stranded = std::mem::take(&mut state.blocking);
        drop(state);
        stranded.into_iter().for_each(|job| job.task.cancel());
        Err(refusal)
    }

    #[cfg(tokio_unstable)]
    pub(crate) fn counts(&self) -> PoolCounts {
        let state = self.state.lock();
        let threads =
            (state.serving - state.in_worker_jobs).saturating_sub(state.for_workers.len());
        PoolCounts {
            threads: threads.max(state.in_blocking_jobs),
            idle: threads.saturating_sub(state.in_blocking_jobs),
            queued: state.blocking.len(),
        }
    }

    /// Whether a job lacks a thread.
    pub(crate) fn is_short(&self) -> bool {
        self.lacks_thread(&self.state.lock())
    }

    /// Starts a thread if a job lacks one. That calls the user's `thread_name_fn`.
    pub(crate) fn grow(self: &Arc<Self>) -> io::Result<()> {
        let key = self.reserve(self.state.lock());
        key.map_or(Ok(()), |key| self.start(key))
    }

    /// As `grow`, unless a thread from this one would differ. Returns whether none is lacking now.
    pub(crate) fn grow_if_unchanged(self: &Arc<Self>) -> bool {
        !self.is_short() || self.may_start_here() && self.grow().is_ok()
    }

    fn may_start_here(&self) -> bool {
        (self.builders_heritage).is_none_or(|heritage| heritage == Heritage::current())
    }

    /// Called by a worker's thread. Returns whether it is the first.
    pub(crate) fn note_signal_mask(&self) -> bool {
        self.workers_mask.set(SignalMask::current()).is_ok()
    }

    /// Has a helper block just the signals that the workers do, and returns whether those are known.
    /// It then takes none that the program keeps for another thread, and answers a sampler.
    pub(crate) fn adopt_signal_mask(&self) -> bool {
        self.workers_mask.get().map(SignalMask::apply).is_some()
    }

    /// As `grow`, through a helper thread that it returns, for a caller that may run no user code.
    pub(crate) fn grow_aside(self: &Arc<Self>) -> Option<thread::JoinHandle<()>> {
        let (key, pool) = (self.reserve(self.state.lock())?, Arc::clone(self));
        let start = move || _ = (pool.adopt_signal_mask(), pool.start(key));
        let helper = spawn_helper("flyball-starter", Some(self.runtime), start);
        helper.inspect_err(|_| self.note_start(key, None)).ok()
    }

    /// Unlocks, and returns the key of a thread that the caller must start.
    fn reserve(&self, mut state: MutexGuard<'_, State>) -> Option<usize> {
        let key = self.lacks_thread(&state).then(|| {
            state.serving += 1;
            state.threads.insert(None)
        });
        self.rouse(state);
        key
    }

    fn start(self: &Arc<Self>, key: usize) -> io::Result<()> {
        let (host, pool) = (self.host.upgrade(), Arc::clone(self));
        let host = host.ok_or_else(|| io::Error::other("the runtime has gone"));
        let started = host.and_then(|host| {
            let (enter, serve) = (
                |body: &mut dyn FnMut()| host.enter(body),
                move || pool.serve(key),
            );
            (self.builders_mask).during(|| self.settings.spawn(self.runtime, enter, serve))
        });
        let started = started.inspect_err(|_| self.note_start(key, None))?;
        self.note_start(key, Some(started));
        Ok(())
    }

    fn note_start(&self, key: usize, thread: Option<thread::JoinHandle<()>>) {
        let mut state = self.state.lock();
        if thread.is_some() {
            state.threads[key] = thread;
        } else {
            state.threads.remove(key);
            state.serving -= 1;
        }
        self.thread_ended.notify_all();
    }

    /// Refuses new blocking jobs. The threads end once they have run those that are queued.
    pub(crate) fn close(&self) {
        self.state.lock().closed = true;
        self.job_queued.notify_all();
    }

    /// Waits for the threads of a closed pool. Those that outlast `deadline` run on, detached.
    pub(crate) fn join(&self, deadline: Option<Instant>) {
        let mut state = self.state.lock();
        while state.serving > 0 || state.threads.iter().any(|(_, thread)| thread.is_none()) {
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            if left == Some(Duration::ZERO) {
                return;
            }
            state = self.thread_ended.wait(state, left).0;
        }
        let (threads, retired) = (std::mem::take(&mut state.threads), state.retired.take());
        drop(state);
        let threads = threads.into_iter().filter_map(|(_, thread)| thread);
        (threads.chain(retired)).for_each(|thread| join_by(thread, deadline));
    }

    /// The number of queued jobs that may start.
    fn ready(&self, state: &State) -> usize {
        let room = self.max_blocking - state.in_blocking_jobs;
        state.for_workers.len() + state.blocking.len().min(room)
    }

    fn lacks_thread(&self, state: &State) -> bool {
        self.ready(state) > state.serving - state.in_worker_jobs - state.in_blocking_jobs
    }

    /// Unlocks, and wakes a sleeper if a job may start and none is waking already.
    fn rouse(&self, mut state: MutexGuard<'_, State>) {
        let _unstoppable = Unstoppable::new();
        if state.asleep > 0 && self.ready(&state) > 0 && !state.rousing {
            state.rousing = true;
            drop(state);
            self.job_queued.notify_one();
        }
    }

    /// The life of the thread with this key.
    fn serve(&self, key: usize) {
        OwnStanding::drop_inherited();
        let (mut state, mut timed_out) = (self.state.lock(), false);
        let predecessor = loop {
            if let Some(job) = state.for_workers.pop_front() {
                state.in_worker_jobs += 1;
                self.rouse(state);
                let abort = AbortOnUnwind;
                job();
                std::mem::forget(abort);
                state = self.state.lock();
                state.in_worker_jobs -= 1;
                timed_out = false;
            } else if self.ready(&state) > 0 {
                let job = state.blocking.pop_front();
                state.in_blocking_jobs += 1;
                self.rouse(state);
                job.into_iter().for_each(BlockingJob::run);
                state = self.state.lock();
                state.in_blocking_jobs -= 1;
                timed_out = false;
            } else if state.closed {
                break None;
            } else if timed_out && state.threads[key].is_some() {
                let own = state.threads.remove(key);
                break std::mem::replace(&mut state.retired, own);
            } else {
                state.asleep += 1;
                (state, timed_out) = self.job_queued.wait(state, Some(self.keep_alive));
                state.asleep -= 1;
                state.rousing = false;
            }
        };
        state.serving -= 1;
        drop(state);
        self.thread_ended.notify_all();
        predecessor
            .into_iter()
            .for_each(|thread| join_by(thread, None));
    }
}
