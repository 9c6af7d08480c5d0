//! Which functions a program's time goes to. The program sends copies of its stacks, and they
//! are unwound and named here, so it needs no code for that.

mod binary;
mod flame_graph;
mod maps;
mod stalls;
mod stream;
mod symbol_files;
mod symbols;
mod unwind;
mod unwound;

use std::collections::{BTreeMap, HashMap};
use std::io::BufReader;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{self, JoinHandle};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use self::binary::Binary;
pub use self::flame_graph::draw;
use self::maps::Maps;
use self::stalls::Answerer;
use self::stream::Live;
pub use self::stream::replay;
pub use self::symbol_files::SymbolFiles;
pub use self::symbols::Symbols;
use self::symbols::{Frame, leading};
use self::unwind::{Address, Unwinder};
pub use self::unwound::{SavedStacks, Unwound};
use super::grid::{Grid, largest_first, percent, time};
use super::reading::{Nanos, Text};
use super::socket::READ_PATIENCE;

/// Whether a program on this system can take stacks. Stored ones can be read on any.
pub const HAS_STACKS: bool = cfg!(all(target_os = "linux", target_arch = "x86_64"));

#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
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
    /// Those that it had loaded when the samples began.
    pub binaries: Vec<Arc<Binary>>,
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
    /// `outer_pid` is the process's id as seen from here, if that may differ from its own.
    pub fn follow(stream: UnixStream, outer_pid: Option<u32>, files: &SymbolFiles) -> Result<Self> {
        let answerer = Answerer::new(stream.try_clone()?, files.clone());
        let mut stream = BufReader::new(stream);
        stream.get_ref().set_read_timeout(Some(READ_PATIENCE))?;
        let (pid, described) = stream::greeting(&mut stream)?;
        stream.get_ref().set_read_timeout(None)?;
        let (mut maps, mut unwinder) = (Maps::of(outer_pid.unwrap_or(pid)), Unwinder::default());
        // A process that has a capability hides its files from its own user.
        maps.teach(&mut unwinder);
        described.into_iter().for_each(|it| unwinder.add(it));
        let (live, counts) = (Some(Live { maps, answerer }), Arc::default());
        let shared = Arc::clone(&counts);
        Ok(Self {
            pid,
            binaries: unwinder.binaries(),
            counts,
            reader: thread::spawn(move || stream::read(stream, &mut unwinder, live, &shared)),
        })
    }

    pub fn has_ended(&self) -> bool {
        self.reader.is_finished()
    }

    pub fn so_far(&self) -> Vec<Sample> {
        self.unwound().named(&SymbolFiles::default())
    }

    pub fn unwound(&self) -> Unwound {
        Unwound {
            binaries: self.binaries.clone(),
            counts: lock(&self.counts).clone(),
            ..Unwound::default()
        }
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

impl Subject {
    fn future(&self) -> &str {
        self.future.as_ref().map_or("block_on", Text::as_str)
    }
}

/// The time in each of the program's own functions and whatever else it calls, task by task, with
/// the line that has the most. A stack with none of them counts for its innermost function.
pub fn functions(samples: &[Sample]) -> Grid {
    // In order, so that a stored profile is shown the same way each time.
    let mut sums: BTreeMap<_, HashMap<&Frame, Nanos>> = BTreeMap::new();
    for Sample {
        subject,
        frames,
        time,
    } in samples
    {
        if let Some(frame) = leading(frames) {
            let key = (
                frame.function.as_str(),
                subject.future(),
                subject.is_blocked,
            );
            *sums.entry(key).or_default().entry(frame).or_default() += time;
        }
    }
    let total: Nanos = samples.iter().map(|it| it.time).sum();
    let rows = sums
        .into_iter()
        .map(|((function, future, is_blocked), lines)| {
            let sum: Nanos = lines.values().sum();
            let busiest = lines
                .into_iter()
                .max_by_key(|&(frame, time)| (time, frame.place.as_ref().map(Text::as_str)));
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
