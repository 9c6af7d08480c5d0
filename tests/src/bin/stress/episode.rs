//! One runtime's life: build, load, shut down, audit.

use std::sync::atomic::Ordering::Acquire;
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use flyball::runtime::Preemption;
use flyball::task::LocalSet;
use flyball::time::sleep;
use flyball::{Group, Runtime};
use flyball_tests::{Counter, Flavor, PATIENCE, wait_until};

use crate::ledger::{Ledger, Totals};
use crate::plan::{Plan, STALL_THRESHOLD};
use crate::run::{Errand, Stage};

const OUTSIDE_THREADS: usize = 2;

pub fn run(flavor: Flavor, seed: u64, most_tasks: u32) -> Result<Totals, String> {
    let mut rng = Rng::with_seed(seed);
    let (starts, stops) = (Counter::default(), Counter::default());
    let runtime = build(flavor, &mut rng, starts.clone(), stops.clone());
    let (errands, inbox) = mpsc::channel();
    let outside = start_outside_threads(inbox);
    let ledger = Arc::new(Ledger::default());
    let stage = Arc::new(Stage {
        flavor,
        handle: runtime.handle().clone(),
        ledger: Arc::clone(&ledger),
        heavy: Group::builder("heavy").weight(rng.u32(1..100)).build(),
        limited: Group::builder("limited").limit(0.5).build(),
        errands,
    });
    let outstanding = || ledger.outstanding.load(Acquire);

    let cut_short = rng.bool();
    let stay = match cut_short {
        true => Duration::from_micros(rng.u64(..3000)),
        false => PATIENCE,
    };
    runtime.block_on(async {
        let load = async {
            for _ in 0..rng.u32(1..=most_tasks) {
                stage.spawn(Plan::first(&mut rng));
                if rng.u8(..32) == 0 {
                    sleep(Duration::from_micros(rng.u64(..200))).await;
                    retune(&stage, &mut rng);
                }
            }
            let start = Instant::now();
            while outstanding() > 0 && start.elapsed() < stay {
                sleep(Duration::from_micros(200)).await;
            }
        };
        LocalSet::new().run_until(load).await;
    });
    if !cut_short && outstanding() > 0 {
        return Err(format!("{} tasks never ended", outstanding()));
    }

    drop(stage);
    match rng.u8(..4) {
        0 => runtime.shutdown_background(),
        1 => runtime.shutdown_timeout(Duration::from_micros(rng.u64(..500))),
        _ => drop(runtime),
    }
    if !wait_until(|| outstanding() == 0) {
        return Err(format!("{} tasks outlived shutdown", outstanding()));
    }
    for thread in outside {
        thread.join().map_err(|_| "a panic reached a caller")?;
    }
    if !wait_until(|| stops.get() == starts.get()) {
        return Err("a thread outlived shutdown".to_owned());
    }
    ledger.audit(cut_short)
}

fn build(flavor: Flavor, rng: &mut Rng, starts: Counter, stops: Counter) -> Runtime {
    flavor
        .builder()
        .stall_threshold(STALL_THRESHOLD)
        .preemption(
            [
                Preemption::Off,
                Preemption::Polls,
                Preemption::Polls,
                Preemption::All,
            ][rng.usize(..4)],
        )
        .max_blocking_threads(rng.usize(1..8))
        .thread_keep_alive(Duration::from_micros(rng.u64(..2000)))
        .on_thread_start(move || starts.bump())
        .on_thread_stop(move || stops.bump())
        .build()
        .expect("the runtime should build")
}

/// Changes the settings that may change while tasks run.
fn retune(stage: &Stage, rng: &mut Rng) {
    stage.heavy.set_weight(rng.u32(1..100));
    stage.limited.set_limit(rng.bool().then(|| 0.2 + rng.f64()));
    let round = Duration::from_micros(rng.u64(100..2000));
    stage.handle.set_round(round).expect("the round is valid");
}

fn start_outside_threads(
    inbox: mpsc::Receiver<Errand>,
) -> [thread::JoinHandle<()>; OUTSIDE_THREADS] {
    let inbox = Arc::new(Mutex::new(inbox));
    std::array::from_fn(|_| {
        let inbox = Arc::clone(&inbox);
        let next = move || inbox.lock().unwrap().recv().ok();
        thread::spawn(|| std::iter::from_fn(next).for_each(|errand| errand()))
    })
}
