//! An ordinary axum server beside CPU-heavy tasks: `bench-server KIND TASKS`.
//!
//! It prints its port and runs until its input closes. It configures nothing: it names `flyball`
//! only to say which executor it is on, and for the kind of heavy task that calls `checkpoint`.

use std::error::Error;
use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use axum::Router;
use axum::routing::get;
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};
use tokio::task::yield_now;

const USAGE: &str = "usage: bench-server long-polls|niced|checkpoints|yields TASKS";
const STEP: Duration = Duration::from_micros(20);
/// 500 µs.
const STEPS_IN_A_LONG_POLL: u32 = 25;
/// A gap this long between two readings of the clock means that something else had the core.
const PREEMPTION: Duration = Duration::from_micros(2);
const LOWEST_PRIORITY: i32 = 19;

static STEPS_DONE: AtomicU32 = AtomicU32::new(0);

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [kind, tasks] = &arguments[..] else {
        return Err(USAGE.into());
    };
    let background = (kind == "niced").then(niced_runtime).transpose()?;
    for _ in 0..tasks.parse::<usize>().map_err(|_| USAGE)? {
        match (kind.as_str(), &background) {
            (_, Some(runtime)) => runtime.spawn(heavy(STEPS_IN_A_LONG_POLL, yield_now)),
            ("long-polls", _) => tokio::spawn(heavy(STEPS_IN_A_LONG_POLL, yield_now)),
            ("checkpoints", _) => tokio::spawn(heavy(1, flyball::checkpoint)),
            ("yields", _) => tokio::spawn(heavy(1, yield_now)),
            _ => return Err(USAGE.into()),
        };
    }
    std::thread::spawn(|| {
        let closed = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
        std::process::exit(closed.is_err().into());
    });

    let start = Instant::now();
    let app = Router::new()
        .route("/", get(async || "Hello, World!"))
        .route("/executor", get(executor))
        .route("/work", get(move || work(start)));
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    println!("{}", listener.local_addr()?.port());
    Ok(axum::serve(listener, app).await?)
}

async fn executor() -> &'static str {
    flyball::task::try_id().map_or("tokio", |_| "flyball")
}

/// The heavy tasks' work so far and the server's age, in microseconds.
async fn work(start: Instant) -> String {
    let done = STEP * STEPS_DONE.load(Relaxed);
    format!("{} {}", done.as_micros(), start.elapsed().as_micros())
}

/// Computes for ever, and awaits `pause` after every `steps` steps.
async fn heavy<F: Future>(steps: u32, pause: impl Fn() -> F) {
    loop {
        compute(STEP * steps);
        STEPS_DONE.fetch_add(steps, Relaxed);
        pause().await;
    }
}

/// Spins until this thread has had `length` of the CPU.
fn compute(mut length: Duration) {
    let mut last = Instant::now();
    while !length.is_zero() {
        let now = Instant::now();
        if now - last < PREEMPTION {
            length = length.saturating_sub(now - last);
        }
        last = now;
    }
}

/// What tokio's users do today: a second runtime that the kernel runs last.
fn niced_runtime() -> std::io::Result<Runtime> {
    Builder::new_multi_thread()
        .on_thread_start(|| {
            // On Linux this applies to the calling thread alone.
            rustix::process::setpriority_process(None, LOWEST_PRIORITY)
                .expect("any thread may lower its priority");
        })
        .build()
}
