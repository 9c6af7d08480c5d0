//! What the benchmark's servers share: their arguments, their heavy work and their reports.
//!
//! Each prints its port, answers each line of input with its heavy work so far, and runs until its
//! input closes. It configures nothing: it names `flyball` only to say which executor it is on,
//! and for the kind of background task that calls `checkpoint`.

use std::error::Error;
use std::time::{Duration, Instant};

use tokio::runtime::{Builder, Handle};
use tokio::task::{JoinHandle, yield_now};

use crate::work::{self, Speed};

const USAGE: &str = "usage: SERVER calibrate
       SERVER SPEED together|niced yield|checkpoint TASKS POLL_MICROS";
pub const REPLY: &str = "Hello, World!";
const CALL: Duration = Duration::from_millis(5);
const CHILDREN: usize = 32;
const CHILD: Duration = Duration::from_millis(1);
const LOWEST_PRIORITY: i32 = 19;

/// A server's heavy work: how fast it goes, and where.
#[derive(Clone)]
pub struct Heavy {
    speed: Speed,
    niced: Option<Handle>,
    background: Background,
}

#[derive(Clone, Copy)]
struct Background {
    tasks: usize,
    poll: Duration,
    checkpoints: bool,
}

/// How a framework's users start a task beside its handlers.
pub trait Spawner {
    fn spawn(task: impl Future<Output = ()> + Send + 'static) -> JoinHandle<()>;
}

impl Heavy {
    /// There is none if the arguments ask only for a calibration, which this prints.
    pub fn from_arguments() -> Result<Option<Self>, Box<dyn Error>> {
        let arguments: Vec<_> = std::env::args().skip(1).collect();
        if arguments == ["calibrate"] {
            println!("{}", Speed::measure().passes_a_step);
            return Ok(None);
        }
        let [speed, place, pause, tasks, poll, ..] = &arguments[..] else {
            return Err(USAGE.into());
        };
        let niced = match place.as_str() {
            "together" => None,
            "niced" => Some(niced_runtime()?),
            _ => return Err(USAGE.into()),
        };
        let background = Background {
            tasks: tasks.parse()?,
            poll: Duration::from_micros(poll.parse()?),
            checkpoints: match pause.as_str() {
                "yield" => false,
                "checkpoint" => true,
                _ => return Err(USAGE.into()),
            },
        };
        let speed = Speed {
            passes_a_step: speed.parse()?,
        };
        std::thread::spawn(report_work);
        Ok(Some(Self {
            speed,
            niced,
            background,
        }))
    }

    fn spawn<S: Spawner>(&self, task: impl Future<Output = ()> + Send + 'static) -> JoinHandle<()> {
        match &self.niced {
            Some(runtime) => runtime.spawn(task),
            None => S::spawn(task),
        }
    }

    pub fn start_background<S: Spawner>(&self) {
        let (speed, Background { tasks, poll, .. }) = (self.speed, self.background);
        for _ in 0..tasks {
            match self.background.checkpoints {
                false => self.spawn::<S>(background(speed, poll, yield_now)),
                true => self.spawn::<S>(background(speed, poll, flyball::checkpoint)),
            };
        }
    }

    pub async fn compute(&self) -> &'static str {
        self.compute_for(CALL).await
    }

    pub async fn compute_for(&self, length: Duration) -> &'static str {
        let speed = self.speed;
        let call = async move { speed.compute(length) };
        match &self.niced {
            Some(runtime) => runtime.spawn(call).await.expect("arithmetic cannot fail"),
            None => call.await,
        }
        REPLY
    }

    pub async fn fan_out<S: Spawner>(&self) -> &'static str {
        let speed = self.speed;
        let spawn = |()| self.spawn::<S>(async move { speed.compute(CHILD) });
        for child in [(); CHILDREN].map(spawn) {
            child.await.expect("arithmetic cannot fail");
        }
        REPLY
    }

    pub async fn blocking(&self) -> &'static str {
        let (runtime, speed) = (
            self.niced.clone().unwrap_or_else(Handle::current),
            self.speed,
        );
        let job = runtime.spawn_blocking(move || speed.compute(CALL));
        job.await.expect("arithmetic cannot fail");
        REPLY
    }
}

pub async fn executor() -> &'static str {
    flyball::task::try_id().map_or("tokio", |_| "flyball")
}

/// Computes for ever, and awaits `pause` after each `poll` of work.
async fn background<F: Future>(speed: Speed, poll: Duration, pause: impl Fn() -> F) {
    loop {
        speed.compute(poll);
        pause().await;
    }
}

/// Prints the work so far and the server's age, in microseconds. A route would have to queue
/// behind the very work that it reports.
fn report_work() {
    let start = Instant::now();
    for _ in std::io::stdin().lines().map_while(Result::ok) {
        let (done, age) = (work::done(), start.elapsed());
        println!("{} {}", done.as_micros(), age.as_micros());
    }
    std::process::exit(0);
}

/// What tokio's users do today: a second runtime that the kernel runs last. It lasts as long as
/// the process.
fn niced_runtime() -> std::io::Result<Handle> {
    let runtime = Builder::new_multi_thread()
        .on_thread_start(|| {
            // On Linux this applies to the calling thread alone.
            rustix::process::setpriority_process(None, LOWEST_PRIORITY)
                .expect("any thread may lower its priority");
        })
        .build()?;
    Ok(Box::leak(Box::new(runtime)).handle().clone())
}
