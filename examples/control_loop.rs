//! A 1 kHz control loop keeps its deadlines on a worker that heavy tasks would fill.
//!
//! `cargo run --release --example control_loop`

use std::error::Error;
use std::time::Duration;

use flyball::{DeadlineStats, Periodic};
use flyball_examples::compute;

const PERIOD: Duration = Duration::from_millis(1);
const WORK: Duration = Duration::from_micros(100);
const JOBS: u32 = 1_000;
const HEAVY_TASKS: usize = 16;
const SET_POINT: f64 = 3_000.0;

/// An engine under a governor with proportional and integral action.
#[derive(Default)]
struct Engine {
    speed: f64,
    error_sum: f64,
}

impl Engine {
    fn govern(&mut self) {
        let error = SET_POINT - self.speed;
        self.error_sum += error;
        let throttle = 2.0 * error + 0.05 * self.error_sum;
        self.speed += 0.02 * (throttle - self.speed);
    }
}

// One worker, so that the loop and the heavy tasks must share it.
#[flyball::main(worker_threads = 1)]
async fn main() -> Result<(), Box<dyn Error>> {
    for _ in 0..HEAVY_TASKS {
        flyball::spawn(async {
            loop {
                // A poll cannot be cut short, so the gap between checkpoints bounds the lateness.
                compute(Duration::from_micros(50));
                flyball::checkpoint().await;
            }
        });
    }

    let governor = Periodic::new(PERIOD).work(WORK).name("governor");
    let governor = governor.spawn(|mut ticks| async move {
        let mut engine = Engine::default();
        for _ in 0..JOBS {
            ticks.next().await;
            compute(WORK);
            engine.govern();
        }
        ticks.next().await;
        (engine.speed, ticks.stats())
    })?;

    let (speed, stats) = governor.await?;
    println!("speed after {JOBS} jobs: {speed:.0} rpm, for a set point of {SET_POINT}");
    let DeadlineStats {
        met,
        missed,
        skipped,
        ..
    } = stats;
    println!(
        "beside {HEAVY_TASKS} heavy tasks: {met} deadlines met, {missed} missed, {skipped} skipped"
    );
    Ok(())
}
