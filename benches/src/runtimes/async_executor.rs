//! async-executor, with the reactor and the blocking pool that smol pairs it with.

use std::cell::RefCell;
use std::io;
use std::net::TcpStream;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use ::async_executor::{Executor, Task};
use async_io::{Async, Timer};
use blocking::unblock as spawn_blocking;
use futures_lite::future::{or, yield_now};
use futures_lite::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::oneshot;

use super::Spawnable;
use crate::{Flavor, Runner, Workload};

#[path = "../bodies/cross_thread.rs"]
mod cross_thread;
#[path = "../bodies/same_thread.rs"]
mod same_thread;

thread_local! {
    /// async-executor has no ambient `spawn`, so this stands for tokio's context.
    static CURRENT: RefCell<Option<Arc<Executor<'static>>>> = const { RefCell::new(None) };
}

pub struct Pool {
    executor: Arc<Executor<'static>>,
    /// Dropping a sender stops its worker.
    workers: Vec<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Pool {
    pub fn start(flavor: Flavor) -> Self {
        let executor = Arc::new(Executor::new());
        let start_worker = |_| {
            let (stop, stopped) = oneshot::channel();
            let executor = Arc::clone(&executor);
            (stop, thread::spawn(move || drop(work(&executor, stopped))))
        };
        let workers = flavor.workers().unwrap_or(0);
        let workers = (0..workers).map(start_worker).collect();
        Self { executor, workers }
    }
}

impl Runner for Pool {
    fn run_sized(&mut self, workload: Workload, operations: usize) -> Duration {
        let task = self.executor.spawn(cross_thread::run(workload, operations));
        if self.workers.is_empty() {
            work(&self.executor, task)
        } else {
            futures_lite::future::block_on(task)
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        for (stop, worker) in self.workers.drain(..) {
            drop(stop);
            worker.join().expect("a worker does not panic");
        }
    }
}

fn work<T>(executor: &Arc<Executor<'static>>, until: impl Future<Output = T>) -> T {
    CURRENT.set(Some(Arc::clone(executor)));
    let output = async_io::block_on(executor.run(until));
    CURRENT.set(None);
    output
}

fn with_current<T>(body: impl FnOnce(&Arc<Executor<'static>>) -> T) -> T {
    CURRENT.with_borrow(|executor| body(executor.as_ref().expect("called from a task")))
}

fn spawn<F: Spawnable>(future: F) -> Task<F::Output> {
    with_current(|executor| executor.spawn(future))
}

fn detach(future: impl Spawnable) {
    spawn(future).detach();
}

async fn completes_within(limit: Duration, future: impl Future) -> bool {
    let completes = async {
        future.await;
        true
    };
    let expires = async {
        Timer::after(limit).await;
        false
    };
    or(completes, expires).await
}

struct Remote(Arc<Executor<'static>>);

impl Remote {
    fn current() -> Self {
        Self(with_current(Arc::clone))
    }

    fn detach(&self, future: impl Spawnable) {
        self.0.spawn(future).detach();
    }
}

struct Connection(Async<TcpStream>);

impl Connection {
    fn new(stream: TcpStream) -> io::Result<Self> {
        Async::new(stream).map(Self)
    }

    async fn send(&mut self, message: Vec<u8>) -> io::Result<Vec<u8>> {
        self.0.write_all(&message).await?;
        Ok(message)
    }

    async fn receive(&mut self, mut message: Vec<u8>) -> io::Result<Vec<u8>> {
        self.0.read_exact(&mut message).await?;
        Ok(message)
    }
}
