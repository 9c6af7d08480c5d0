//! The cost of Flyball's own machinery: a step of the regulator, and a whole round.

use std::hint::black_box;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use flyball::control::policies::Cascade;
use flyball::control::{Bcc, Round, Standing};
use flyball::{Builder, Runtime, time};

/// The numbers of runnable tasks at which rounds are measured.
pub const ROUND_SIZES: [u32; 6] = [1, 10, 100, 1_000, 10_000, 100_000];

const ROUND: Duration = Duration::from_millis(1);
/// The scheduler gives no task less than this in a round, so a round of many tasks is longer.
const SHORTEST_POLL: Duration = Duration::from_micros(1);
/// A run may begin and end within a round, so it covers at least this many.
const FEWEST_ROUNDS: u32 = 10;
/// After a burst of spawns, rounds are several times too long for about this many set points.
const SETTLING_ROUNDS: u32 = 60;
const LONG_SLEEP: Duration = Duration::from_secs(365 * 24 * 3600);

/// The default regulator around tasks that use exactly their budgets.
pub struct Regulator {
    cascade: Cascade,
    credits: Vec<f64>,
    measured: f64,
}

impl Regulator {
    /// A regulator for `tasks` tasks of equal weight.
    pub fn new(tasks: u32) -> Self {
        Self {
            cascade: Cascade::default(),
            credits: vec![0.0; tasks as usize],
            measured: 0.0,
        }
    }

    /// Updates the outer loop and every task's budget, and returns the round's length.
    pub fn step(&mut self) -> f64 {
        // The scheduler calls its BCC through a trait object too.
        let bcc: &mut dyn Bcc = black_box(&mut self.cascade);
        let target = ROUND.as_nanos() as f64;
        let theta = 1.0 / self.credits.len() as f64;
        let share = theta * bcc.regulate(&Round::new(target, self.measured));
        let spend = |credit: &mut f64| {
            let budget = bcc.budget(&Standing::new(theta, target, *credit + share));
            *credit += share - budget;
            budget
        };
        self.measured = self.credits.iter_mut().map(spend).sum();
        self.measured
    }
}

#[derive(Default)]
struct Counts {
    rounds: AtomicU64,
    polls: AtomicU64,
}

/// One thread counts, so this need not cost an atomic addition.
fn count(counter: &AtomicU64) {
    counter.store(counter.load(Relaxed) + 1, Relaxed);
}

/// A runtime on the virtual clock, whose tasks each claim an equal part of a round in one poll.
///
/// So a round polls each task about once, and all the real time that passes is the executor's.
/// On the real clock, a round of few tasks would hide its cost among thousands of polls.
pub struct Rounds {
    runtime: Runtime,
    round: Duration,
    counts: Arc<Counts>,
}

/// The real cost of some rounds.
#[derive(Clone, Copy, Debug)]
pub struct RoundCost {
    /// The mean time for a round, its polls included.
    pub nanos: f64,
    /// The mean number of polls in a round.
    pub polls: f64,
}

impl Rounds {
    /// Starts `tasks` runnable tasks beside `sleepers` that wait for a distant timer.
    pub fn start(tasks: u32, sleepers: u32) -> io::Result<Self> {
        let round = ROUND.max(SHORTEST_POLL * tasks);
        let counts = Arc::new(Counts::default());
        let for_hook = Arc::clone(&counts);
        let runtime = Builder::new_current_thread()
            .start_paused(true)
            .round(round)
            .on_round(move |_, _| count(&for_hook.rounds))
            .build()?;
        runtime.block_on(async {
            for _ in 0..sleepers {
                flyball::spawn(time::sleep(LONG_SLEEP));
            }
            // The virtual clock moves on only when every sleeper has been polled.
            time::sleep(ROUND).await;
        });
        for _ in 0..tasks {
            let (counts, poll) = (Arc::clone(&counts), round / tasks);
            runtime.spawn(async move {
                loop {
                    count(&counts.polls);
                    time::consume(poll);
                    flyball::yield_now().await;
                }
            });
        }
        let rounds = Self {
            runtime,
            round,
            counts,
        };
        let _warm_up = rounds.run(SETTLING_ROUNDS);
        Ok(rounds)
    }

    /// Runs about `rounds` rounds.
    pub fn run(&self, rounds: u32) -> RoundCost {
        let length = self.round * rounds.max(FEWEST_ROUNDS);
        let start = Instant::now();
        self.runtime.block_on(async { time::sleep(length).await });
        let elapsed = start.elapsed();
        let rounds = self.counts.rounds.swap(0, Relaxed) as f64;
        assert!(rounds > 0.0, "no round ended in {length:?}");
        RoundCost {
            nanos: elapsed.as_nanos() as f64 / rounds,
            polls: self.counts.polls.swap(0, Relaxed) as f64 / rounds,
        }
    }
}
