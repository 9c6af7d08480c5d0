//! Loops over ready results, which the cooperative budget must break up and never falsify.

use std::future::{pending, poll_fn, ready};
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use super::{describe, tokio};
use crate::program::Source;
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::{Mutex, mpsc, oneshot};
use tokio::task::coop::{consume_budget, has_budget_remaining};
use tokio::task::{AbortHandle, JoinHandle, JoinSet, yield_now};
use tokio::time::{Instant, Interval, interval_at, sleep_until, timeout_at};

/// More than one poll's budget.
const PLENTY: usize = 140;

/// A branch that is ready loses this many fair draws in a row with no chance worth counting.
const STARVED: usize = 1000;

/// A set can be late to hear of a finished task: on tokio, each time that the budget runs out.
const SPARE: usize = 20;

/// A [`Source`], with results in store.
enum Store {
    Channel(mpsc::UnboundedReceiver<()>),
    Mutex(Mutex<()>),
    ConsumeBudget,
    FinishedTask(Vec<JoinHandle<()>>),
    JoinSet(JoinSet<()>),
    Sleep(Instant),
    Interval(Interval),
    Timeout(Instant),
}

async fn until_finished(tasks: impl Iterator<Item = AbortHandle>) {
    for task in tasks {
        while !task.is_finished() {
            yield_now().await;
        }
    }
}

impl Store {
    async fn new(source: Source, count: usize, past: Instant) -> Self {
        match source {
            Source::Channel => {
                let (sender, receiver) = mpsc::unbounded_channel();
                (0..count).for_each(|_| sender.send(()).unwrap());
                Self::Channel(receiver)
            }
            Source::Mutex => Self::Mutex(Mutex::new(())),
            Source::ConsumeBudget => Self::ConsumeBudget,
            Source::FinishedTask => {
                let tasks: Vec<_> = (0..count).map(|_| tokio::spawn(async {})).collect();
                until_finished(tasks.iter().map(JoinHandle::abort_handle)).await;
                Self::FinishedTask(tasks)
            }
            Source::JoinSet => {
                let mut set = JoinSet::new();
                let tasks: Vec<_> = (0..count + SPARE).map(|_| set.spawn(async {})).collect();
                until_finished(tasks.into_iter()).await;
                Self::JoinSet(set)
            }
            Source::Sleep => Self::Sleep(past),
            Source::Interval => Self::Interval(interval_at(past, Duration::from_millis(1))),
            Source::Timeout => Self::Timeout(past),
        }
    }

    /// Takes one result. Cancelling this loses none.
    async fn take(&mut self) {
        match self {
            Self::Channel(receiver) => receiver.recv().await.unwrap(),
            Self::Mutex(mutex) => drop(mutex.lock().await),
            Self::ConsumeBudget => consume_budget().await,
            Self::FinishedTask(tasks) => {
                tasks.last_mut().unwrap().await.unwrap();
                tasks.pop();
            }
            Self::JoinSet(set) => set.join_next().await.unwrap().unwrap(),
            Self::Sleep(past) => sleep_until(*past).await,
            Self::Interval(interval) => _ = interval.tick().await,
            Self::Timeout(past) => _ = timeout_at(*past, pending::<()>()).await,
        }
    }
}

pub async fn drain(source: Source, count: usize, past: Instant) -> usize {
    let mut store = Store::new(source, count, past).await;
    for _ in 0..count {
        store.take().await;
    }
    count
}

/// Returns how many results came back as `Elapsed`.
pub async fn drain_too_late(source: Source, count: usize, past: Instant) -> usize {
    let mut store = Store::new(source, count, past).await;
    let mut lost = 0;
    for _ in 0..count {
        lost += usize::from(timeout_at(past, store.take()).await.is_err());
    }
    lost
}

pub async fn drain_beside_ready(source: Source, count: usize, past: Instant) -> &'static str {
    let mut store = Store::new(source, count, past).await;
    let (mut left, mut losses) = (count, 0);
    while left > 0 {
        tokio::select! {
            () = store.take() => (left, losses) = (left - 1, 0),
            () = ready(()) => losses += 1,
        }
        if losses == STARVED {
            return "starved";
        }
    }
    "drained"
}

pub async fn spin_aborted(source: Source, past: Instant) -> String {
    let mut store = Store::new(source, PLENTY, past).await;
    let (sender, itself) = oneshot::channel::<AbortHandle>();
    let task = tokio::spawn(async move {
        itself.await.unwrap().abort();
        for _ in 0..PLENTY {
            store.take().await;
        }
        "never yielded"
    });
    sender.send(task.abort_handle()).unwrap();
    describe(task.await)
}

/// Returns the count where tokio fixes it, and whether the task then believed that it had budget left.
pub async fn count_budget(sources: Vec<Source>, past: Instant) -> String {
    let mut stores = Vec::new();
    for source in sources {
        stores.push(Store::new(source, PLENTY, past).await);
    }
    let count = poll_fn(move |cx| {
        let kinds = stores.len();
        let is_ready = |turn: &usize| pin!(stores[turn % kinds].take()).poll(cx).is_ready();
        let taken = (0..PLENTY).take_while(is_ready).count();
        // On tokio's workers, a task may inherit what is left of its parent's budget.
        let is_fixed = Handle::current().runtime_flavor() == RuntimeFlavor::CurrentThread;
        Poll::Ready((is_fixed.then_some(taken), has_budget_remaining()))
    });
    describe(tokio::spawn(count).await)
}
