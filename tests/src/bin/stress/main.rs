//! A seeded stress run: random spawns, wakes, aborts, panics, timers, blocking and shutdowns.
//!
//! Each episode builds a runtime, runs a workload drawn from one seed, shuts down, and audits
//! every task's polls and drops and the process's threads, descriptors and allocations. The seed
//! fixes the workload; the interleaving is the operating system's.

mod episode;
mod hazards;
mod ledger;
mod plan;
mod run;

use std::process::ExitCode;
use std::sync::{Condvar, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use clap::Parser;
use flyball_tests::census::{Census, CountingAllocator};
use flyball_tests::{Flavor, OnDrop, PATIENCE};

use crate::ledger::Totals;

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator::system();

const FLAVORS: [Flavor; 5] = [
    Flavor::CurrentThread,
    Flavor::Workers(1),
    Flavor::Workers(2),
    Flavor::Workers(8),
    Flavor::Workers(64),
];

/// Runs random workloads on 1, 2, 8 and 64 workers and on the current thread, and audits them.
#[derive(Parser)]
#[command(args_override_self = true)]
struct Arguments {
    /// Keep starting episodes for this long.
    #[arg(long, default_value_t = 3)]
    seconds: u64,
    /// Run at least this many episodes.
    #[arg(long, default_value_t = 30)]
    episodes: u64,
    /// The seed of the first episode. Each later one takes the next number.
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// The most tasks that an episode starts with. They spawn more.
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u32).range(1..))]
    tasks: u32,
    /// Leave the search for leaks to an outer tool such as valgrind.
    #[arg(long)]
    no_census: bool,
}

fn flavor_of(seed: u64) -> Flavor {
    FLAVORS[(seed % FLAVORS.len() as u64) as usize]
}

fn failure(seed: u64, fault: &str) -> String {
    format!(
        "seed {seed} on {:?}: {fault}\nrepeat it with --seed {seed} --episodes 1 --seconds 0",
        flavor_of(seed)
    )
}

/// Ends the process if an episode hangs. Unlike a channel, it allocates nothing to upset a census.
struct Watchdog {
    /// The seed of the episode under way, until the run is over.
    seed: Mutex<Option<u64>>,
    changed: Condvar,
}

impl Watchdog {
    fn announce(&self, seed: Option<u64>) {
        *self.seed.lock().unwrap() = seed;
        self.changed.notify_one();
    }

    fn watch(&self) {
        let mut current = self.seed.lock().unwrap();
        while let Some(seed) = *current {
            let (next, waited) = self.changed.wait_timeout(current, 2 * PATIENCE).unwrap();
            if waited.timed_out() {
                eprintln!("{}", failure(seed, "the episode hung"));
                std::process::exit(1);
            }
            current = next;
        }
    }
}

fn stress(arguments: &Arguments, watchdog: &Watchdog) -> Result<(), String> {
    // On a thread of its own, so that thread-locals are freed before the census.
    let run_episode = |seed| {
        watchdog.announce(Some(seed));
        let tasks = arguments.tasks;
        let episode = thread::spawn(move || episode::run(flavor_of(seed), seed, tasks));
        let result = episode.join().unwrap_or(Err("a panic escaped".to_owned()));
        result.map_err(|fault| failure(seed, &fault))
    };
    let mut warm_up = Ok(());
    let baseline = (!arguments.no_census).then(|| {
        Census::baseline(&ALLOCATOR, || {
            warm_up = (0..FLAVORS.len() as u64).try_for_each(|seed| run_episode(seed).map(drop));
        })
    });
    warm_up?;

    let (start, mut totals, mut episodes) = (Instant::now(), Totals::default(), 0);
    while episodes < arguments.episodes || start.elapsed() < Duration::from_secs(arguments.seconds)
    {
        let seed = arguments.seed.wrapping_add(episodes);
        totals += run_episode(seed)?;
        if let Some(baseline) = baseline {
            let restored = baseline.is_restored(&ALLOCATOR);
            restored.map_err(|leak| failure(seed, &leak))?;
        }
        episodes += 1;
    }
    println!("{episodes} episodes in {:.1?}: {totals}", start.elapsed());
    Ok(())
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let watchdog = Watchdog {
        seed: Mutex::new(Some(arguments.seed)),
        changed: Condvar::new(),
    };
    let result = thread::scope(|scope| {
        scope.spawn(|| watchdog.watch());
        let _over = OnDrop::new(|| watchdog.announce(None));
        stress(&arguments, &watchdog)
    });
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            eprintln!("{failure}");
            ExitCode::FAILURE
        }
    }
}
