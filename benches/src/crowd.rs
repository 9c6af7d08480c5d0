//! The cost of a poll when very many tasks are runnable.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

/// Long enough for each of 100,000 tasks to be polled several times.
const WINDOW: Duration = Duration::from_millis(50);
const START_CHECK_INTERVAL: Duration = Duration::from_millis(1);

/// Tasks that only yield.
#[derive(Clone, Copy, Debug)]
pub struct Crowd {
    /// How many tasks are runnable at once.
    pub tasks: usize,
    /// The Flyball groups whose leaves they are dealt into, if any. Tokio has no groups.
    pub groups: Option<Groups>,
}

/// The shape of a tree of groups: how many children each has, level by level from the top.
pub type Groups = &'static [usize];

/// What a crowd did while it was watched.
#[derive(Clone, Copy, Debug)]
pub struct CrowdPolls {
    /// Nanoseconds of wall time for each poll.
    pub nanos_each: f64,
    /// The part of the tasks that was polled at all. Polling a few keeps them in the cache.
    pub reached: f64,
}

impl CrowdPolls {
    pub(crate) fn new(polls_by_task: &[usize], window: Duration) -> Self {
        let polls: usize = polls_by_task.iter().sum();
        let reached = polls_by_task.iter().filter(|&&polls| polls > 0).count();
        Self {
            nanos_each: window.as_nanos() as f64 / polls as f64,
            reached: reached as f64 / polls_by_task.len() as f64,
        }
    }
}

/// Counts a crowd's polls over a window that leaves out spawning and joining.
#[derive(Default)]
pub(crate) struct Window {
    started: AtomicUsize,
    open: AtomicBool,
    closed: AtomicBool,
}

impl Window {
    /// Opens the window once `tasks` members run. The thread returns how long it was open.
    pub fn open_for(self: Arc<Self>, tasks: usize) -> JoinHandle<Duration> {
        thread::spawn(move || {
            while self.started.load(Relaxed) < tasks {
                thread::sleep(START_CHECK_INTERVAL);
            }
            let start = Instant::now();
            self.open.store(true, Relaxed);
            thread::sleep(WINDOW);
            self.closed.store(true, Relaxed);
            start.elapsed()
        })
    }

    /// One task of the crowd. It returns how often it was polled inside the window.
    pub async fn member<F: Future>(self: Arc<Self>, yield_now: impl Fn() -> F) -> usize {
        self.started.fetch_add(1, Relaxed);
        let mut polls = 0;
        while !self.closed.load(Relaxed) {
            polls += usize::from(self.open.load(Relaxed));
            yield_now().await;
        }
        polls
    }
}
