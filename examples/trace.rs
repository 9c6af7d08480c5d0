//! Records two groups and a periodic task as they share a worker, for Perfetto to open.
//!
//! `cargo run --release --example trace > trace.json`

use std::error::Error;
use std::time::Duration;

use flyball::{Group, Handle, Periodic};
use flyball_examples::compute;

const EVENTS: usize = 100_000;
const RUN: Duration = Duration::from_millis(200);
const STEP: Duration = Duration::from_micros(100);
const PERIOD: Duration = Duration::from_millis(10);

#[flyball::main(worker_threads = 1)]
async fn main() -> Result<(), Box<dyn Error>> {
    let handle = Handle::current();
    handle.start_trace(EVENTS)?;

    for (name, weight) in [("search", 3), ("reports", 1)] {
        let group = Group::builder(name).weight(weight).build();
        flyball::task::Builder::new()
            .name(name)
            .group(&group)
            .spawn(async {
                loop {
                    compute(STEP);
                    flyball::checkpoint().await;
                }
            });
    }
    Periodic::new(PERIOD)
        .name("sensor")
        .spawn(|mut ticks| async move {
            loop {
                ticks.next().await;
                compute(STEP);
            }
        })?;
    flyball::time::sleep(RUN).await;

    let trace = handle
        .stop_trace()
        .ok_or("the trace was stopped elsewhere")?;
    Ok(trace.write_json(std::io::stdout().lock())?)
}
