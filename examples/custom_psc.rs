//! A custom process selection component (PSC) that always picks the heaviest task.
//!
//! That sounds like starvation, but a PSC sees only tasks with budget left. It changes the order
//! within a round, and the regulator still decides the shares.
//!
//! `cargo run --example custom_psc`

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use flyball::control::{Arrival, Nanos, Process, Psc};
use flyball::{Builder, task, time};

const TASKS: [(char, u32); 3] = [('a', 1), ('b', 3), ('c', 6)];
const POLL: Duration = Duration::from_micros(100);
const RUN: Duration = Duration::from_secs(1);
const POLLS_SHOWN: usize = 40;

/// Heaviest first, and in order of arrival among equals.
struct HeaviestFirst<P>(VecDeque<P>);

impl<P: Process> Psc<P> for HeaviestFirst<P> {
    fn push(&mut self, process: P, _: Arrival, _: Nanos) {
        let goes_before = |queued: &P| queued.weight() >= process.weight();
        self.0.insert(self.0.partition_point(goes_before), process);
    }

    fn pop(&mut self, _: Nanos) -> Option<P> {
        self.0.pop_front()
    }
}

/// Runs the tasks on the virtual clock, so the output is the same on every machine.
fn simulate(name: &str, builder: &mut Builder) -> io::Result<()> {
    let polls = Arc::new(Mutex::new(String::new()));
    builder.start_paused(true).build()?.block_on(async {
        for (letter, weight) in TASKS {
            let polls = Arc::clone(&polls);
            task::Builder::new().weight(weight).spawn(async move {
                loop {
                    polls.lock().unwrap().push(letter);
                    time::consume(POLL);
                    flyball::yield_now().await;
                }
            });
        }
        time::sleep(RUN).await;
    });

    let polls = polls.lock().unwrap();
    println!(
        "{name}\n  last polls: {}",
        &polls[polls.len() - POLLS_SHOWN..]
    );
    for (letter, weight) in TASKS {
        let share = 100.0 * polls.matches(letter).count() as f64 / polls.len() as f64;
        println!("  {letter}, weight {weight}: {share:.1}% of the CPU");
    }
    Ok(())
}

fn main() -> io::Result<()> {
    simulate("the default PSC", &mut Builder::new_current_thread())?;
    simulate(
        "heaviest first",
        Builder::new_current_thread().psc(|| HeaviestFirst(VecDeque::new())),
    )
}
