//! Recordings in Chrome's trace format.

use std::fmt::{self, Display};
use std::io::{self, BufWriter, Write};

use flyball_control::{Nanos, OutOfRange, nanos};

use super::json::{Quoted, or_null};
use crate::worker::{Event, Recording, Workers};

/// About a gigabyte for each worker, and more than a viewer opens.
const MOST_EVENTS: usize = 1 << 24;

/// The latest polls, rounds and budgets of each worker. See
/// [`Handle::start_trace`](crate::Handle::start_trace).
pub struct Trace {
    workers: Vec<Recording>,
}

pub(crate) fn start(workers: &Workers, capacity: usize) -> Result<(), OutOfRange> {
    if !(1..=MOST_EVENTS).contains(&capacity) {
        let allowed = format!("from 1 to {MOST_EVENTS} events");
        return Err(OutOfRange::new("capacity", capacity, allowed));
    }
    workers.swap_recordings(Some(capacity));
    Ok(())
}

pub(crate) fn stop(workers: &Workers) -> Option<Trace> {
    let workers = workers.swap_recordings(None)?;
    Some(Trace { workers })
}

impl Trace {
    /// The number of events that were dropped, oldest first, to make room for later ones.
    pub fn dropped(&self) -> u64 {
        self.workers.iter().map(|worker| worker.dropped).sum()
    }

    /// Writes the trace as the JSON that Perfetto and `chrome://tracing` open. It buffers `out`.
    ///
    /// # Errors
    ///
    /// Passes on the errors of `out`.
    pub fn write_json(&self, out: impl Write) -> io::Result<()> {
        let mut out = BufWriter::new(out);
        let dropped = self.dropped();
        write!(
            out,
            r#"{{"displayTimeUnit":"ns","otherData":{{"droppedEvents":{dropped}}},"traceEvents":["#
        )?;
        let mut events = Events {
            out: &mut out,
            separator: "",
        };
        for (index, recording) in self.workers.iter().enumerate() {
            events.worker(index, recording)?;
        }
        writeln!(out, "\n]}}")?;
        out.flush()
    }
}

impl fmt::Debug for Trace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let events: usize = self.workers.iter().map(|worker| worker.events.len()).sum();
        f.debug_struct("Trace")
            .field("events", &events)
            .field("dropped", &self.dropped())
            .finish()
    }
}

/// Writes the array of events.
struct Events<W> {
    out: W,
    separator: &'static str,
}

/// A row in the viewer. Counters belong to processes, so each worker is one.
#[derive(Clone, Copy)]
struct Track {
    worker: usize,
    row: usize,
}

/// Perfetto takes a thread id to be unique among processes, so each worker has this many.
const ROWS_PER_WORKER: usize = 1 << 10;

impl<W: Write> Events<W> {
    fn worker(&mut self, worker: usize, recording: &Recording) -> io::Result<()> {
        let main = Track { worker, row: 0 };
        self.title(main, "process_name", format_args!("worker {worker}"))?;
        if let Some((oldest, _)) = recording.events.front().filter(|_| recording.dropped > 0) {
            let notice = format!("buffer full: {} earlier events dropped", recording.dropped);
            self.write(main, 'i', notice, *oldest, format_args!(r#""s":"p""#))?;
        }
        // When the last poll on each row ended.
        let mut rows: Vec<Nanos> = Vec::new();
        for (now, event) in &recording.events {
            match event {
                Event::Poll {
                    used,
                    is_preempted,
                    task,
                    name,
                    location,
                    group,
                    budget,
                } => {
                    let start = now.saturating_sub(*used);
                    let track = self.free_track(worker, &mut rows, start)?;
                    rows[track.row] = *now;
                    let title: &dyn Display = name.as_ref().map_or(location, |name| name);
                    let rest = format!(
                        r#""cat":"poll","dur":{},"args":{{"task":{task},"group":{},"location":{},"budget_us":{},"preempted":{is_preempted}}}"#,
                        micros(*used),
                        or_null(group.as_ref().map(|group| Quoted(&group.name))),
                        Quoted(location),
                        or_null(budget.map(|budget| micros(nanos(budget)))),
                    );
                    self.write(track, 'X', title, start, rest)?;
                }
                Event::Round(round) => {
                    let [measured, target] =
                        [round.measured, round.target].map(|it| micros(it as Nanos));
                    let rest =
                        format!(r#""args":{{"measured_us":{measured},"set_point_us":{target}}}"#);
                    self.write(main, 'C', "round", *now, rest)?;
                }
                Event::GroupBudget(group, budget) => {
                    let rest = format!(r#""args":{{"us":{}}}"#, micros(nanos(*budget)));
                    self.write(
                        main,
                        'C',
                        format_args!("budget of {}", group.name),
                        *now,
                        rest,
                    )?;
                }
            }
        }
        Ok(())
    }

    /// Slices on a row must not overlap, and a poll that lost its worker runs beside later ones.
    fn free_track(
        &mut self,
        worker: usize,
        rows: &mut Vec<Nanos>,
        start: Nanos,
    ) -> io::Result<Track> {
        let free = rows.iter().position(|&end| end <= start);
        let row = free.unwrap_or(rows.len()).min(ROWS_PER_WORKER - 1);
        let track = Track { worker, row };
        if row == rows.len() {
            rows.push(start);
            let title = if row == 0 {
                "polls"
            } else {
                "polls that lost the worker"
            };
            self.title(track, "thread_name", title)?;
        }
        Ok(track)
    }

    fn title(&mut self, track: Track, kind: &str, title: impl Display) -> io::Result<()> {
        self.write(
            track,
            'M',
            kind,
            0,
            format_args!(r#""args":{{"name":{}}}"#, Quoted(title)),
        )
    }

    fn write(
        &mut self,
        track: Track,
        phase: char,
        name: impl Display,
        at: Nanos,
        rest: impl Display,
    ) -> io::Result<()> {
        let separator = std::mem::replace(&mut self.separator, ",");
        let pid = (track.worker + 1) * ROWS_PER_WORKER;
        let (tid, name, at) = (pid + track.row, Quoted(name), micros(at));
        writeln!(self.out, "{separator}")?;
        write!(
            self.out,
            r#"{{"ph":"{phase}","name":{name},"pid":{pid},"tid":{tid},"ts":{at},{rest}}}"#
        )
    }
}

fn micros(time: Nanos) -> impl Display {
    format!("{}.{:03}", time / 1000, time % 1000)
}
