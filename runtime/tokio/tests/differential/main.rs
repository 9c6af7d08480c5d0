//! Runs seeded random programs on tokio and on Flyball, and compares what they did.
//!
//! `DIFFERENTIAL_SEEDS=0..100000 cargo test -p flyball-tokio --test differential` runs more of them.

#![allow(clippy::duplicate_mod, reason = "one interpreter, on two runtimes")]

mod generate;
mod journal;
mod program;

#[path = "."]
mod on_tokio {
    use real_tokio as tokio;
    mod corners;
    pub mod interpreter;
    mod order;
}

#[path = "."]
mod on_flyball {
    use flyball_tokio as tokio;
    mod corners;
    pub mod interpreter;
    mod order;
}

use std::ops::Range;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{env, panic, thread};

use journal::Journal;
use program::Program;

const QUICK_SEEDS: Range<u64> = 0..300;

/// A program takes milliseconds. One that takes this long has hung.
const HANG: Duration = Duration::from_secs(60);

/// Enough to show a pattern.
const MOST_REPORTS: usize = 5;

fn seeds() -> Range<u64> {
    let Ok(text) = env::var("DIFFERENTIAL_SEEDS") else {
        return QUICK_SEEDS;
    };
    let range = text.split_once("..");
    range
        .and_then(|(start, end)| Some(start.parse().ok()?..end.parse().ok()?))
        .expect("DIFFERENTIAL_SEEDS is a range such as 0..1000")
}

/// What `program` did, in no order, and how it ended.
fn observe(program: &Program, run: fn(Program, Journal)) -> Vec<String> {
    let journal = Journal::default();
    let (ended, end) = mpsc::channel();
    let (program, writer) = (program.clone(), journal.clone());
    thread::spawn(move || ended.send(thread::spawn(move || run(program, writer)).join()));
    let ending = match end.recv_timeout(HANG) {
        Ok(Ok(())) => "returned".to_owned(),
        Ok(Err(panic)) => format!("panicked: {}", journal::gist(&*panic)),
        Err(RecvTimeoutError::Timeout | RecvTimeoutError::Disconnected) => "hung".to_owned(),
    };
    journal.write(format!("the program {ending}"));
    journal.sorted()
}

fn difference(seed: u64) -> Option<String> {
    let program = generate::program(seed);
    let tokio = observe(&program, on_tokio::interpreter::run);
    let flyball = observe(&program, on_flyball::interpreter::run);
    let only = |these: &[String], those: &[String]| -> Vec<String> {
        let unmatched = these.iter().filter(|line| !those.contains(line));
        unmatched.cloned().collect()
    };
    let is_sound = tokio.iter().any(|line| line == "the program returned");
    (tokio != flyball || !is_sound).then(|| {
        format!(
            "seed {seed}: {program:?}\nonly on tokio: {:#?}\nonly on Flyball: {:#?}",
            only(&tokio, &flyball),
            only(&flyball, &tokio),
        )
    })
}

#[test]
fn random_programs_do_the_same_on_tokio_and_on_flyball() {
    let seeds = seeds();
    // The programs panic on purpose. The threads of the other tests are named after those.
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        let name = thread::current().name().map(str::to_owned);
        if name.is_some_and(|name| name.contains("corners") || name.starts_with("random_")) {
            report(panic);
        }
    }));
    let reports: Vec<_> = seeds.filter_map(difference).take(MOST_REPORTS).collect();
    assert!(reports.is_empty(), "{}", reports.join("\n\n"));
}
