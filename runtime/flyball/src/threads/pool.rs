//! The pool of threads that run workers, stand in for them, and do blocking jobs.
//!
//! Every job that may start has a free thread of its own, so none waits for another to end.
//! Sleeping threads are woken one at a time, each by the one before it, so a burst of short jobs
//! costs a few wakes and not one for each job.
//!
//! A thread that has had a worker's job is a *veteran*, and lives as long as the runtime: what a
//! poll leaves behind, such as a thread-local or a child process, may be tied to it.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use slab::Slab;

use super::{ThreadSettings, join_by, spawn_helper};
use crate::raw::Runnable;
use crate::sys::mutex::Unstoppable;
use crate::sys::sync::{Condvar, Mutex, MutexGuard, thread};
use crate::sys::thread::SignalMask;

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
    /// For the other threads, and for veterans.
    job_queued: [Condvar; 2],
    thread_ended: Condvar,
    runtime: u64,
    host: Weak<dyn Host>,
    settings: ThreadSettings,
    builders_mask: SignalMask,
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
    asleep: [usize; 2],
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
    ) -> Self {
        Self {
            state: Mutex::new(State::default()),
            job_queued: Default::default(),
            thread_ended: Condvar::default(),
            runtime,
            host,
            settings,
            builders_mask: SignalMask::current(),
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
    /// Returns `false` if the OS refuses a thread, and the job waits for another or for `grow`. If
    /// no thread could ever take it, it is cancelled and the refusal is returned.
    pub(crate) fn spawn(self: &Arc<Self>, job: BlockingJob) -> io::Result<bool> {
        let mut state = self.state.lock();
        if state.closed {
            drop(state);
            job.task.cancel();
            return Ok(true);
        }
        state.blocking.push_back(job);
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

    /// As `grow`, through a helper thread that it returns, for a caller that may run no user code.
    pub(crate) fn grow_aside(self: &Arc<Self>) -> Option<thread::JoinHandle<()>> {
        let (key, pool) = (self.reserve(self.state.lock())?, Arc::clone(self));
        let start = move || _ = pool.builders_mask.during(|| pool.start(key));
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
            (self.settings).spawn(
                self.runtime,
                |body| host.enter(body),
                move || pool.serve(key),
            )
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
        self.job_queued.iter().for_each(Condvar::notify_all);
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

    /// Unlocks, and wakes a sleeper if a job may start and none is waking already. A worker's job
    /// goes to a veteran if it can, so that no more threads than needed are kept for good.
    fn rouse(&self, mut state: MutexGuard<'_, State>) {
        let _unstoppable = Unstoppable::new();
        let preferred = usize::from(!state.for_workers.is_empty());
        let kind = [preferred, 1 - preferred]
            .into_iter()
            .find(|&it| state.asleep[it] > 0);
        if let Some(kind) = kind.filter(|_| self.ready(&state) > 0 && !state.rousing) {
            state.rousing = true;
            drop(state);
            self.job_queued[kind].notify_one();
        }
    }

    /// The life of the thread with this key.
    fn serve(&self, key: usize) {
        let mut state = self.state.lock();
        let (mut is_veteran, mut timed_out) = (false, false);
        let predecessor = loop {
            if let Some(job) = state.for_workers.pop_front() {
                state.in_worker_jobs += 1;
                self.rouse(state);
                let abort = AbortOnUnwind;
                job();
                std::mem::forget(abort);
                state = self.state.lock();
                state.in_worker_jobs -= 1;
                (is_veteran, timed_out) = (true, false);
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
                let (kind, timeout) = (usize::from(is_veteran), Some(self.keep_alive));
                state.asleep[kind] += 1;
                (state, timed_out) =
                    self.job_queued[kind].wait(state, timeout.filter(|_| !is_veteran));
                state.asleep[kind] -= 1;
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
