//! Flyball and tokio behind one face, so that both run the same load.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use cpu_time::ProcessTime;
use flyball_tests::Flavor;
use futures::channel::oneshot;

/// How long each figure is measured for.
pub const WINDOW: Duration = Duration::from_secs(2);

/// How long a load runs before its window opens, so that all of its tasks have started.
pub const LEAD_IN: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub enum Side {
    Flyball,
    Tokio,
}

impl Side {
    pub fn executor(self, flavor: Flavor) -> Executor {
        let mut builder = match (self, flavor) {
            (Self::Flyball, _) => return Executor::Flyball(flavor.runtime()),
            (Self::Tokio, Flavor::CurrentThread) => {
                real_tokio::runtime::Builder::new_current_thread()
            }
            (Self::Tokio, Flavor::Workers(_)) => real_tokio::runtime::Builder::new_multi_thread(),
        };
        builder.worker_threads(flavor.workers()).enable_time();
        Executor::Tokio(builder.build().expect("tokio's runtime should build"))
    }

    pub async fn sleep(self, duration: Duration) {
        match self {
            Self::Flyball => flyball::time::sleep(duration).await,
            Self::Tokio => real_tokio::time::sleep(duration).await,
        }
    }

    /// Works for ever in polls of the given length, and adds the time that they take to `meter`.
    pub async fn work(self, poll: Duration, meter: Meter) {
        loop {
            meter.add(compute(poll));
            match self {
                Self::Flyball => flyball::yield_now().await,
                Self::Tokio => real_tokio::task::yield_now().await,
            }
        }
    }
}

/// Spins until the thread has run for `duration`, and returns that time. The time for which a
/// poll is preempted belongs to other tasks, so it must not count.
fn compute(duration: Duration) -> Duration {
    /// A step this long between two readings of the clock was spent off the core. It is above the
    /// cost of an interrupt, and below any turn that another task gets.
    const SUSPENSION: Duration = Duration::from_micros(20);
    let (mut last, mut ran) = (Instant::now(), Duration::ZERO);
    while ran < duration {
        let now = Instant::now();
        let step = now - std::mem::replace(&mut last, now);
        if step < SUSPENSION {
            ran += step;
        }
    }
    ran
}

pub enum Executor {
    Flyball(flyball::Runtime),
    Tokio(real_tokio::runtime::Runtime),
}

impl Executor {
    pub fn side(&self) -> Side {
        match self {
            Self::Flyball(_) => Side::Flyball,
            Self::Tokio(_) => Side::Tokio,
        }
    }

    /// Spawns `task`, in `group` where the runtime has groups.
    pub fn spawn(
        &self,
        group: Option<&flyball::Group>,
        task: impl Future<Output = ()> + Send + 'static,
    ) {
        match (self, group) {
            (Self::Flyball(runtime), Some(group)) => drop(group.spawn_on(task, runtime.handle())),
            (Self::Flyball(runtime), None) => drop(runtime.spawn(task)),
            (Self::Tokio(runtime), _) => drop(runtime.spawn(task)),
        }
    }

    /// Lets the tasks run while `observer` watches from a thread of its own.
    pub fn observe<T: Send>(&self, observer: impl FnOnce() -> T + Send) -> T {
        let (sender, observed) = oneshot::channel();
        thread::scope(|scope| {
            scope.spawn(|| sender.send(observer()).is_ok());
            match self {
                Self::Flyball(runtime) => runtime.block_on(observed),
                Self::Tokio(runtime) => runtime.block_on(observed),
            }
        })
        .expect("the observer should not panic")
    }

    /// Runs for one [`WINDOW`], and returns how fast the process's CPU time and each count grew.
    pub fn rates(&self, counts: impl Fn() -> Vec<f64> + Send) -> Rates {
        self.observe(move || {
            thread::sleep(LEAD_IN);
            let (start, cpu, before) = (Instant::now(), ProcessTime::now(), counts());
            thread::sleep(WINDOW);
            let (seconds, cpu, after) = (start.elapsed().as_secs_f64(), cpu.elapsed(), counts());
            let growth = after
                .iter()
                .zip(before)
                .map(|(after, before)| after - before);
            Rates {
                cores: cpu.as_secs_f64() / seconds,
                per_second: growth.map(|growth| growth / seconds).collect(),
            }
        })
    }
}

pub struct Rates {
    /// The CPU that the whole process used, by the operating system's account.
    pub cores: f64,
    pub per_second: Vec<f64>,
}

/// A sum of durations, as the tasks themselves measure them.
#[derive(Clone, Default)]
pub struct Meter(Arc<AtomicU64>);

impl Meter {
    pub fn add(&self, duration: Duration) {
        self.0.fetch_add(duration.as_nanos() as u64, Relaxed);
    }

    pub fn seconds(&self) -> f64 {
        Duration::from_nanos(self.0.load(Relaxed)).as_secs_f64()
    }
}
