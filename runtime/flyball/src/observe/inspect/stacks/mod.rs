//! Samples what the process's runtimes are running, for a client or for a file.
//!
//! The stream has a line of JSON about the process, as many [`binaries`] as that says, and then for
//! each sample a line of JSON and the bytes of its stack. A sample stands for the time since the one
//! before, except that one which is taken early, for a stall, stands for none.

mod binaries;
mod capture;
mod naming;
mod recording;

use std::collections::HashMap;
use std::io::{self, Write};
use std::mem;
use std::os::unix::net::UnixStream;
use std::panic::Location;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use flyball_control::Nanos;

use self::capture::{Memory, Request, Stack};
use self::naming::Namer;
pub(super) use self::naming::locate;
pub(super) use self::recording::record_to;
use super::report::{FORMAT, object};
use super::{REST_FACTOR, Reader, complain, ledger};
use crate::observe::json::{Quoted, or_null};
use crate::raw::{Id, short_name};
use crate::sys::thread::ThreadClock;
use crate::threads::{aside, spawn_helper};

/// Each sample takes a core from a worker for a moment, and this keeps that to a few percent.
/// With very many busy threads the sampler rests for longer, as the other outlets do.
const INTERVAL: Duration = Duration::from_millis(30);

/// Enough for a release build's polls. A deeper stack loses its outer frames.
const STACK_BYTES: usize = 64 << 10;

/// A client that reads nothing for this long is dropped.
const WRITE_PATIENCE: Duration = Duration::from_secs(10);

/// The tasks whose kinds are remembered. With more, the sampler starts to learn them again.
const MOST_KNOWN_TASKS: usize = 1 << 14;

/// A poll, or work off the workers, that a thread is in.
#[derive(PartialEq)]
struct Subject {
    thread: ThreadClock,
    began: Began,
    /// The task that the thread takes to be current.
    task: Option<Id>,
    /// Work off the workers has none.
    poll: Option<PollId>,
    kind: Kind,
}

/// What a sample's time is counted for.
#[derive(Clone, PartialEq)]
struct Kind {
    /// Work off the workers has none.
    group: Option<String>,
    future: Option<&'static str>,
    location: &'static Location<'static>,
}

/// A task, and the number of its polls before this one.
#[derive(Clone, Copy, PartialEq)]
struct PollId {
    task: Id,
    polls: u64,
}

impl PollId {
    fn json(self) -> String {
        format!("[{},{}]", self.task, self.polls)
    }
}

#[derive(PartialEq)]
enum Began {
    Poll(Nanos),
    Aside(Instant),
}

/// A subject that was running, and whose stack has been asked for.
struct Asked {
    subject: Subject,
    time: Duration,
    request: Option<Request>,
}

/// Takes samples no more often than its interval and its rest allow.
struct Sampler {
    interval: Duration,
    memory: Memory,
    asked: Vec<Asked>,
    known: HashMap<Id, Kind>,
    /// The samples so far stand for the time until this.
    last: Instant,
    rested: Instant,
}

impl Sampler {
    fn time_to_next(&self) -> Duration {
        (self.rested.max(self.last + self.interval)).saturating_duration_since(Instant::now())
    }

    /// There are none while it rests.
    fn take(&mut self) -> Vec<u8> {
        let (own, now, mut samples) = (ThreadClock::current(), Instant::now(), Vec::new());
        if now >= self.rested {
            let (used, asked) = (own.read(), mem::take(&mut self.asked));
            let time = Some(now - self.last).filter(|&time| time >= self.interval);
            let time = time.unwrap_or_default();
            self.asked = sample(asked, time, &self.memory, &mut self.known, &mut samples);
            (self.last, self.rested) = (self.last + time, now + (own.read() - used) * REST_FACTOR);
        }
        samples
    }
}

fn spawn_sampler(
    stack_bytes: usize,
    body: impl FnOnce(Sampler) -> io::Result<()> + Send + 'static,
) {
    let report = |error| complain(format_args!("no stacks are taken: {error}"));
    let run = move || {
        let memory = Memory::open(stack_bytes)?;
        capture::claim_signal()?;
        body(Sampler {
            interval: INTERVAL,
            memory,
            asked: Vec::new(),
            known: HashMap::new(),
            last: Instant::now(),
            rested: Instant::now(),
        })
    };
    let thread = spawn_helper("flyball-stacks", None, move || run().unwrap_or_else(report));
    thread.map_or_else(report, drop);
}

pub(super) fn stream_to(client: UnixStream, reader: Reader) {
    // A client that is slow or gone has only itself to tell.
    spawn_sampler(STACK_BYTES, move |sampler| {
        keep_streaming(sampler, client, reader).or(Ok(()))
    });
}

fn greeting(reader: Reader) -> Vec<u8> {
    let binaries = match reader {
        Reader::Near => Vec::new(),
        Reader::Distant => binaries::describe(),
    };
    let line = object! { format: FORMAT, pid: std::process::id(), binaries: binaries.len() };
    [line.as_bytes(), b"\n", &binaries.concat()].concat()
}

fn keep_streaming(mut sampler: Sampler, mut client: UnixStream, reader: Reader) -> io::Result<()> {
    client.set_write_timeout(Some(WRITE_PATIENCE))?;
    client.write_all(&greeting(reader))?;
    let (sender, questions) = mpsc::channel();
    let _namer = Namer::enlist(client.try_clone()?, sender);
    // The program may come to want the signal for itself.
    while capture::claim_signal().is_ok() {
        let question = questions.recv_timeout(sampler.time_to_next()).ok();
        let mut lines = sampler.take();
        // A blank line finds out whether the client of an idle program has gone.
        lines.push(b'\n');
        if let Some(poll) = question {
            writeln!(lines, "{}", object! { question: poll.json() })?;
        }
        client.write_all(&lines)?;
    }
    Ok(())
}

fn sample(
    earlier: Vec<Asked>,
    time: Duration,
    memory: &Memory,
    known: &mut HashMap<Id, Kind>,
    samples: &mut Vec<u8>,
) -> Vec<Asked> {
    let subjects = subjects();
    if known.len() >= MOST_KNOWN_TASKS {
        known.clear();
    }
    let polls = subjects.iter().filter(|it| it.poll.is_some());
    known.extend(polls.filter_map(|it| Some((it.task?, it.kind.clone()))));
    let mut unanswered = Vec::new();
    for Asked {
        subject,
        time,
        request,
    } in earlier
    {
        let goes_on = subjects.contains(&subject);
        match request.and_then(Request::answer) {
            Some((stack, task)) if goes_on || task == subject.task => {
                write(samples, &subject, time, &stack);
            }
            // Short polls take turns faster than the kernel ticks.
            Some((stack, Some(task))) if known.get(&task) == Some(&subject.kind) => {
                write(
                    samples,
                    &Subject {
                        poll: None,
                        ..subject
                    },
                    time,
                    &stack,
                );
            }
            // It has not had a core since.
            None if goes_on => unanswered.push((subject, time)),
            _ => write(samples, &subject, time, &Stack::default()),
        }
    }
    let (mut asked, mut blocked) = (Vec::new(), Vec::new());
    for subject in subjects {
        let owed = unanswered.iter().find(|(it, _)| *it == subject);
        let time = time + owed.map_or(Duration::ZERO, |&(_, time)| time);
        match capture::of_blocked(subject.thread, memory) {
            Some(stack) => blocked.push((subject, time, stack)),
            None => {
                let request = Request::new(subject.thread, memory);
                asked.push(Asked {
                    subject,
                    time,
                    request,
                });
            }
        }
    }
    if !blocked.is_empty() {
        // A thread whose poll ended meanwhile was only found parked.
        let (still, none) = (self::subjects(), Stack::default());
        for (subject, time, stack) in &blocked {
            write(
                samples,
                subject,
                *time,
                if still.contains(subject) {
                    stack
                } else {
                    &none
                },
            );
        }
    }
    asked
}

fn subjects() -> Vec<Subject> {
    let mut subjects = Vec::from_iter(aside::running().into_iter().map(|aside| Subject {
        thread: aside.thread,
        began: Began::Aside(aside.began),
        task: aside.task,
        poll: None,
        kind: Kind {
            group: None,
            future: Some(aside.origin.0),
            location: aside.origin.1,
        },
    }));
    for runtime in ledger::live_runtimes() {
        for (thread, task, began) in runtime.threads_in_polls() {
            let task = runtime.local_queues.guest_of(task);
            let (info, future) = (task.info(), task.future().name());
            // A runtime may run inside a blocking job. Its polls say more.
            subjects.retain(|it| it.thread != thread);
            subjects.push(Subject {
                thread,
                began: Began::Poll(began),
                task: future.map(|_| info.id),
                poll: Some(PollId {
                    task: info.id,
                    polls: task.times().polls(),
                }),
                kind: Kind {
                    group: Some(runtime.groups.settings(info.group()).name.clone()),
                    future,
                    location: info.location(),
                },
            });
        }
    }
    subjects
}

fn write(samples: &mut Vec<u8>, subject: &Subject, time: Duration, stack: &Stack) {
    let heading = object! {
        group: or_null(subject.kind.group.as_ref().map(Quoted)),
        future: or_null(subject.kind.future.map(short_name).map(Quoted)),
        location: Quoted(subject.kind.location),
        poll: or_null(subject.poll.map(PollId::json)),
        time: time.as_nanos(),
        is_blocked: stack.is_blocked,
        instruction: stack.instruction,
        stack_pointer: stack.stack_pointer,
        frame_pointer: or_null(stack.frame_pointer),
        bytes: stack.bytes.len(),
    };
    samples.extend([heading.as_bytes(), b"\n", &stack.bytes].concat());
}
