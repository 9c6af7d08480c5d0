//! Everything that is measured through tokio's API. `super::api` is tokio or flyball-tokio.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::Poll;
use std::time::{Duration, Instant};

use super::api::io::{AsyncReadExt, AsyncWriteExt};
use super::api::runtime::{Builder, Handle, Runtime};
use super::api::task::{JoinHandle, yield_now};
use super::{Spawnable, api, spawn_in_groups};
use crate::crowd::Window;
use crate::{Crowd, CrowdPolls, Flavor, Probes, Runner, Served, Stream, Usage, Workload};

#[path = "../bodies/cross_thread.rs"]
mod cross_thread;
#[path = "../bodies/same_thread.rs"]
mod same_thread;

pub struct Started(Runtime);

pub fn start(flavor: Flavor) -> io::Result<Started> {
    let runtime = match flavor.workers() {
        None => Builder::new_current_thread().enable_all().build(),
        Some(workers) => Builder::new_multi_thread()
            .worker_threads(workers)
            .enable_all()
            .build(),
    };
    runtime.map(Started)
}

impl Started {
    /// Runs `future` as a task, since the future of `block_on` is not scheduled as tasks are.
    fn in_task<F: Spawnable>(&self, future: F) -> F::Output {
        self.0.block_on(joined(self.0.spawn(future)))
    }
}

impl Runner for Started {
    fn run_sized(&mut self, workload: Workload, operations: usize) -> Duration {
        self.in_task(cross_thread::run(workload, operations))
    }
}

impl Probes for Started {
    fn sleeps(&self, length: Duration, count: usize) -> Vec<Duration> {
        self.in_task(async move {
            let mut taken = Vec::with_capacity(count);
            for _ in 0..count {
                let start = Instant::now();
                api::time::sleep(length).await;
                taken.push(start.elapsed());
            }
            taken
        })
    }

    fn usage_in_ticks(
        &self,
        period: Duration,
        ticks: u32,
        gauge: fn() -> io::Result<Usage>,
    ) -> io::Result<Usage> {
        self.in_task(async move {
            let mut interval = api::time::interval(period);
            // The first tick is at once. By the second, the runtime's threads have started.
            interval.tick().await;
            interval.tick().await;
            let before = gauge()?;
            for _ in 0..ticks {
                interval.tick().await;
            }
            let after = gauge()?;
            Ok(Usage {
                wakes: after.wakes - before.wakes,
                cpu: after.cpu - before.cpu,
            })
        })
    }

    fn serve(&self, stream: Stream) -> Served {
        stream.serve(
            |job| self.0.spawn(async { job.run() }),
            |handle| self.0.block_on(joined(handle)),
        )
    }

    fn watch(&self, crowd: Crowd) -> CrowdPolls {
        let window = Arc::new(Window::default());
        let timer = Arc::clone(&window).open_for(crowd.tasks);
        // A task that spawned them would be preempted, and get one share in 1,001 to go on.
        let polls = self.0.block_on(async move {
            let members = (0..crowd.tasks).map(|_| Arc::clone(&window).member(yield_now));
            let tasks = match crowd.groups {
                Some(groups) => spawn_in_groups(groups, members),
                None => members.map(api::spawn).collect(),
            };
            let mut polls = Vec::new();
            for task in tasks {
                polls.push(joined(task).await);
            }
            polls
        });
        CrowdPolls::new(&polls, timer.join().expect("the timer does not panic"))
    }

    fn growth_when_parked(&self, tasks: usize, gauge: fn() -> io::Result<u64>) -> io::Result<u64> {
        // A static, so that the futures hold nothing.
        static POLLED: AtomicUsize = AtomicUsize::new(0);
        let park = |_: &mut std::task::Context<'_>| {
            POLLED.fetch_add(1, Relaxed);
            Poll::<()>::Pending
        };
        POLLED.store(0, Relaxed);
        self.in_task(async move {
            // The handles keep the tasks alive. Their own memory is touched before the baseline.
            let mut handles: Vec<_> = (0..tasks).map(|_| std::hint::black_box(None)).collect();
            let before = gauge()?;
            handles.fill_with(|| Some(api::spawn(poll_fn(park))));
            while POLLED.load(Relaxed) < tasks {
                yield_now().await;
            }
            let after = gauge()?;
            assert!(!handles.iter().flatten().any(JoinHandle::is_finished));
            Ok(after.saturating_sub(before))
        })
    }
}

fn joined<T>(mut task: JoinHandle<T>) -> impl Future<Output = T> {
    poll_fn(move |context| {
        let result = Pin::new(&mut task).poll(context);
        result.map(|result| result.expect("the task does not panic"))
    })
}

fn spawn<F: Spawnable>(future: F) -> impl Future<Output = F::Output> {
    joined(api::spawn(future))
}

fn detach(future: impl Spawnable) {
    api::spawn(future);
}

fn spawn_blocking(job: impl FnOnce() -> usize + Send + 'static) -> impl Future<Output = usize> {
    joined(api::task::spawn_blocking(job))
}

async fn completes_within(limit: Duration, future: impl Future) -> bool {
    api::time::timeout(limit, future).await.is_ok()
}

struct Remote(Handle);

impl Remote {
    fn current() -> Self {
        Self(Handle::current())
    }

    fn detach(&self, future: impl Spawnable) {
        self.0.spawn(future);
    }
}

struct Connection(api::net::TcpStream);

impl Connection {
    fn new(stream: std::net::TcpStream) -> io::Result<Self> {
        api::net::TcpStream::from_std(stream).map(Self)
    }

    async fn send(&mut self, message: Vec<u8>) -> io::Result<Vec<u8>> {
        self.0.write_all(&message).await.map(|()| message)
    }

    async fn receive(&mut self, mut message: Vec<u8>) -> io::Result<Vec<u8>> {
        self.0.read_exact(&mut message).await.map(|_| message)
    }
}
