//! Which functions a program's time goes to. The program sends copies of its stacks, and they
//! are unwound and named here, so it needs no code for that.

mod flame_graph;
mod stalls;
mod symbols;
mod unwind;

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{self, JoinHandle};

use anyhow::{Result, ensure};
use serde::Deserialize;

pub use self::flame_graph::draw;
use self::stalls::{Answerer, PollId};
pub use self::symbols::Symbols;
use self::symbols::{Frame, leading};
use self::unwind::{Address, Registers, Unwinder};
use super::grid::{Grid, largest_first, percent, time};
use super::reading::{FORMAT, Nanos, Text};

#[derive(Deserialize)]
struct Greeting {
    format: u32,
    pid: u32,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Line {
    Sample(Heading),
    Stall { question: PollId },
}

#[derive(Deserialize)]
struct Heading {
    #[serde(flatten)]
    subject: Subject,
    #[serde(flatten)]
    registers: Registers,
    poll: Option<PollId>,
    time: Nanos,
    bytes: u64,
}

#[derive(Clone, PartialEq, Eq, Hash, Deserialize)]
struct Subject {
    /// Work off the workers has none, and the name of its function for a future.
    group: Option<Text>,
    future: Option<Text>,
    location: Text,
    is_blocked: bool,
}

/// Time by subject and stack, with the innermost address first.
type Counts = HashMap<(Subject, Vec<Address>), Nanos>;

/// One process's samples, which a thread goes on reading until the process ends.
pub struct Stacks {
    pub pid: u32,
    counts: Arc<Mutex<Counts>>,
    reader: JoinHandle<Result<()>>,
}

/// The time in one stack, whose frames start with the outermost.
pub struct Sample {
    subject: Subject,
    frames: Vec<Frame>,
    time: Nanos,
}

impl Stacks {
    pub fn follow(stream: UnixStream) -> Result<Self> {
        let (mut stream, mut line) = (BufReader::new(stream), String::new());
        stream.read_line(&mut line)?;
        let Greeting { format, pid } = serde_json::from_str(&line)?;
        ensure!(format == FORMAT, "the stacks are in format {format}");
        let counts = Arc::default();
        let shared = Arc::clone(&counts);
        Ok(Self {
            pid,
            counts,
            reader: thread::spawn(move || read(stream, Unwinder::new(pid), &shared)),
        })
    }

    pub fn has_ended(&self) -> bool {
        self.reader.is_finished()
    }

    pub fn so_far(&self) -> Vec<Sample> {
        let counts = lock(&self.counts).clone();
        name(counts, &mut Symbols::default())
    }

    /// Those since the last call.
    pub fn take(&self, symbols: &mut Symbols) -> Vec<Sample> {
        let counts = std::mem::take(&mut *lock(&self.counts));
        name(counts, symbols)
    }
}

fn lock(counts: &Mutex<Counts>) -> MutexGuard<'_, Counts> {
    counts.lock().expect("nothing panics under the lock")
}

fn name(counts: Counts, symbols: &mut Symbols) -> Vec<Sample> {
    let samples = counts
        .into_iter()
        .map(|((subject, addresses), time)| Sample {
            subject,
            frames: symbols.frames(&addresses),
            time,
        });
    samples.collect()
}

fn read(
    mut stream: BufReader<UnixStream>,
    mut unwinder: Unwinder,
    counts: &Mutex<Counts>,
) -> Result<()> {
    let mut answerer = Answerer::new(stream.get_ref().try_clone()?);
    let (mut line, mut stack) = (String::new(), Vec::new());
    while stream.read_line(&mut line)? > 0 {
        if line != "\n" {
            match serde_json::from_str(&line)? {
                Line::Sample(heading) => {
                    (stream.by_ref().take(heading.bytes)).read_to_end(&mut stack)?;
                    let addresses = unwinder.unwind(heading.registers, &stack);
                    if let Some(poll) = heading.poll.filter(|_| !addresses.is_empty()) {
                        answerer.keep(poll, &addresses);
                    }
                    if heading.time > 0 {
                        let key = (heading.subject, addresses);
                        *lock(counts).entry(key).or_default() += heading.time;
                    }
                }
                Line::Stall { question } => answerer.answer(question),
            }
        }
        line.clear();
        stack.clear();
    }
    Ok(())
}

impl Subject {
    fn future(&self) -> &str {
        self.future.as_ref().map_or("block_on", Text::as_str)
    }
}

/// The time in each of the program's own functions and whatever else it calls, task by task, with
/// the line that has the most. A stack with none of them counts for its innermost function.
pub fn functions(samples: &[Sample]) -> Grid {
    let mut sums: HashMap<_, HashMap<&Frame, Nanos>> = HashMap::new();
    for Sample {
        subject,
        frames,
        time,
    } in samples
    {
        if let Some(frame) = leading(frames) {
            let key = (&frame.function, subject.future(), subject.is_blocked);
            *sums.entry(key).or_default().entry(frame).or_default() += time;
        }
    }
    let total: Nanos = samples.iter().map(|it| it.time).sum();
    let rows = sums
        .into_iter()
        .map(|((function, future, is_blocked), lines)| {
            let sum: Nanos = lines.values().sum();
            let busiest = lines.into_iter().max_by_key(|&(_, time)| time);
            let place = busiest.and_then(|(frame, _)| frame.place.as_ref());
            let place = place.map(|it| format!(", {}", it.short_path()));
            let row = [
                time(sum),
                percent(sum as f64 / total.max(1) as f64),
                if is_blocked { "blocked" } else { "running" }.to_owned(),
                format!("{future} > {function}{}", place.unwrap_or_default()),
            ];
            (sum, row)
        });
    let headings = ["sampled", "share", "state", "future > function"];
    Grid::new(headings, largest_first(rows.collect()))
}
