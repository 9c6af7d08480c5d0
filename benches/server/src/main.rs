//! An ordinary axum server with CPU-heavy handlers and background tasks.
//!
//! It prints its port, answers each line of input with its heavy work so far, and runs until its
//! input closes. It configures nothing: it names `flyball` only to say which executor it is on,
//! and for the kind of background task that calls `checkpoint`.

mod work;

use std::error::Error;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::State;
use axum::routing::get;
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::task::yield_now;

use work::Speed;

const USAGE: &str = "usage: bench-server calibrate
       bench-server SPEED together|niced yield|checkpoint TASKS POLL_MICROS";
const REPLY: &str = "Hello, World!";
const CALL: Duration = Duration::from_millis(5);
const CHILDREN: usize = 32;
const CHILD: Duration = Duration::from_millis(1);
const LOWEST_PRIORITY: i32 = 19;

/// How fast heavy work goes, and where.
#[derive(Clone)]
struct Heavy {
    speed: Speed,
    niced: Option<Handle>,
}

impl Heavy {
    fn runtime(&self) -> Handle {
        self.niced.clone().unwrap_or_else(Handle::current)
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    if arguments == ["calibrate"] {
        println!("{}", Speed::measure().passes_a_step);
        return Ok(());
    }
    let [speed, place, pause, tasks, poll] = &arguments[..] else {
        return Err(USAGE.into());
    };
    let niced = match place.as_str() {
        "together" => None,
        "niced" => Some(niced_runtime()?),
        _ => return Err(USAGE.into()),
    };
    let speed = Speed {
        passes_a_step: speed.parse()?,
    };
    let heavy = Heavy {
        speed,
        niced: niced.as_ref().map(|runtime| runtime.handle().clone()),
    };
    let (runtime, poll) = (heavy.runtime(), Duration::from_micros(poll.parse()?));
    for _ in 0..tasks.parse::<usize>()? {
        match pause.as_str() {
            "yield" => runtime.spawn(background(speed, poll, yield_now)),
            "checkpoint" => runtime.spawn(background(speed, poll, flyball::checkpoint)),
            _ => return Err(USAGE.into()),
        };
    }
    std::thread::spawn(report_work);

    let app = Router::new()
        .route("/", get(async || REPLY))
        .route("/compute", get(compute))
        .route("/fan-out", get(fan_out))
        .route("/blocking", get(blocking))
        .route("/executor", get(executor))
        .with_state(heavy);
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    println!("{}", listener.local_addr()?.port());
    Ok(axum::serve(listener, app).await?)
}

async fn executor() -> &'static str {
    flyball::task::try_id().map_or("tokio", |_| "flyball")
}

async fn compute(State(Heavy { speed, niced }): State<Heavy>) -> &'static str {
    let call = async move { speed.compute(CALL) };
    match niced {
        Some(runtime) => runtime.spawn(call).await.expect("arithmetic cannot fail"),
        None => call.await,
    }
    REPLY
}

async fn fan_out(State(heavy): State<Heavy>) -> &'static str {
    let (runtime, speed) = (heavy.runtime(), heavy.speed);
    for child in [(); CHILDREN].map(|()| runtime.spawn(async move { speed.compute(CHILD) })) {
        child.await.expect("arithmetic cannot fail");
    }
    REPLY
}

async fn blocking(State(heavy): State<Heavy>) -> &'static str {
    let (runtime, speed) = (heavy.runtime(), heavy.speed);
    let job = runtime.spawn_blocking(move || speed.compute(CALL));
    job.await.expect("arithmetic cannot fail");
    REPLY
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
