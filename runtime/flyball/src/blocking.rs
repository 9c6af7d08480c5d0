//! The bounded pool of threads behind `spawn_blocking`.
//!
//! While the pool has room, every queued job has a free thread of its own, so no job waits for
//! another to end. Sleeping threads are woken one at a time, each by the one before it, so a
//! burst of short jobs costs a few wakes and not one for each job.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use slab::Slab;

use crate::raw::{self, Info, JoinHandle, Runnable, current};
use crate::sync::{Condvar, Mutex, MutexGuard, thread};

use crate::threads::join_by;

type Callback = Box<dyn FnOnce() + Send>;
type StartThread<'a> = &'a dyn Fn(Callback) -> io::Result<thread::JoinHandle<()>>;

pub(crate) struct Pool(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    job_queued: Condvar,
    thread_ended: Condvar,
    max_threads: usize,
    keep_alive: Duration,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Job>,
    /// The threads that serve the queue, and how many of them are in a job or asleep.
    serving: usize,
    busy: usize,
    asleep: usize,
    /// Whether a sleeper has been notified, and none has woken since.
    rousing: bool,
    closed: bool,
    /// The threads to join. An entry is empty while its thread is being started.
    threads: Slab<Option<thread::JoinHandle<()>>>,
    /// The thread that retired last. The next one to retire joins it.
    retired: Option<thread::JoinHandle<()>>,
}

struct Job {
    task: Runnable,
    after: Option<Callback>,
}

impl Job {
    fn run(mut self) {
        self.task.poll();
        self.task.finish();
        self.after.into_iter().for_each(|after| after());
    }

    fn cancel(self) {
        self.task.cancel();
        self.after.into_iter().for_each(|after| after());
    }
}

impl Pool {
    pub(crate) fn new(max_threads: usize, keep_alive: Duration) -> Self {
        Self(Arc::new(Shared {
            state: Mutex::new(State::default()),
            job_queued: Condvar::default(),
            thread_ended: Condvar::default(),
            max_threads,
            keep_alive,
        }))
    }

    /// Queues `job`, and calls `after` once its handle has resolved.
    ///
    /// # Panics
    ///
    /// If the pool has no thread and the OS refuses one.
    #[track_caller]
    pub(crate) fn spawn<F, R>(
        &self,
        job: F,
        info: Info,
        after: Option<Callback>,
        start_thread: StartThread<'_>,
    ) -> JoinHandle<R>
    where
        F: FnOnce() -> R + Send + 'static,
        R: Send + 'static,
    {
        let mut job = Some(job);
        let future = poll_fn(move |_| {
            Poll::Ready(current::without_bound(job.take().expect("a job runs once")))
        });
        let (task, _, join) = raw::allocate(future, info);
        if let Err(error) = self.submit(Job { task, after }, start_thread) {
            panic!("OS can't spawn worker thread: {error}");
        }
        JoinHandle(join)
    }

    fn submit(&self, job: Job, start_thread: StartThread<'_>) -> io::Result<()> {
        let mut state = self.0.state.lock();
        if state.closed {
            drop(state);
            job.cancel();
            return Ok(());
        }
        state.queue.push_back(job);
        if self.0.needs_thread(&state) {
            return self.grow(state, start_thread);
        }
        self.0.rouse_for_queue(state);
        Ok(())
    }

    /// Whether a job lacks a thread that the pool has room for, since the OS refused one.
    pub(crate) fn is_short(&self) -> bool {
        self.0.needs_thread(&self.0.state.lock())
    }

    /// Asks again for a thread that the OS refused.
    pub(crate) fn retry(&self, start_thread: StartThread<'_>) {
        let state = self.0.state.lock();
        if self.0.needs_thread(&state) {
            // An error has reached the handles of the jobs that it cancelled.
            let _ = self.grow(state, start_thread);
        }
    }

    /// Starts a thread. If the OS refuses, the queue waits for the other threads or a retry, and
    /// if there are none it is cancelled.
    fn grow(
        &self,
        mut state: MutexGuard<'_, State>,
        start_thread: StartThread<'_>,
    ) -> io::Result<()> {
        state.serving += 1;
        let key = state.threads.insert(None);
        // Starting a thread is slow, and the others need the lock to take jobs.
        self.0.rouse_for_queue(state);
        let shared = Arc::clone(&self.0);
        let started = start_thread(Box::new(move || shared.serve(key)));

        let mut state = self.0.state.lock();
        self.0.thread_ended.notify_all();
        match started {
            Ok(thread) => state.threads[key] = Some(thread),
            Err(refusal) => {
                state.threads.remove(key);
                state.serving -= 1;
                if state.serving == 0 && !state.queue.is_empty() {
                    let stranded = std::mem::take(&mut state.queue);
                    drop(state);
                    stranded.into_iter().for_each(Job::cancel);
                    return Err(refusal);
                }
            }
        }
        Ok(())
    }

    /// Refuses new jobs. The threads end once they have run those that are queued.
    pub(crate) fn close(&self) {
        self.0.state.lock().closed = true;
        self.0.job_queued.notify_all();
    }

    /// Waits for the threads of a closed pool. Those that outlast `deadline` run on, detached.
    pub(crate) fn join(&self, deadline: Option<Instant>) {
        let mut state = self.0.state.lock();
        loop {
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            if left == Some(Duration::ZERO) {
                return;
            }
            if state.serving == 0 && state.threads.iter().all(|(_, thread)| thread.is_some()) {
                break;
            }
            state = self.0.thread_ended.wait(state, left).0;
        }
        let (threads, retired) = (std::mem::take(&mut state.threads), state.retired.take());
        drop(state);
        let threads = threads.into_iter().filter_map(|(_, thread)| thread);
        threads
            .chain(retired)
            .for_each(|thread| join_by(thread, deadline));
    }
}

impl Shared {
    fn needs_thread(&self, state: &State) -> bool {
        let free = state.serving - state.busy;
        state.queue.len() > free && state.serving < self.max_threads && !state.closed
    }

    /// Unlocks, and wakes a sleeper if jobs are queued and none is waking already.
    fn rouse_for_queue(&self, mut state: MutexGuard<'_, State>) {
        if !state.queue.is_empty() && state.asleep > 0 && !state.rousing {
            state.rousing = true;
            drop(state);
            self.job_queued.notify_one();
        }
    }

    /// The life of the thread with this key.
    fn serve(&self, key: usize) {
        let mut state = self.state.lock();
        let mut timed_out = false;
        let predecessor = loop {
            if let Some(job) = state.queue.pop_front() {
                state.busy += 1;
                self.rouse_for_queue(state);
                job.run();
                state = self.state.lock();
                state.busy -= 1;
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
        if let Some(thread) = predecessor {
            join_by(thread, None);
        }
    }
}
