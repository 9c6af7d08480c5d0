//! Samples what the process's runtimes are running, for as long as a client reads the samples.
//!
//! The stream has a line of JSON about the process, and then for each sample a line of JSON and
//! the bytes of its stack. A sample stands for the time since the one before, except that
//! one which is taken early, for a stall, stands for none.

mod capture;
mod naming;

use std::collections::HashMap;
use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::panic::Location;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use flyball_control::Nanos;

use self::capture::{Request, Stack};
use self::naming::Namer;
pub(super) use self::naming::locate;
use super::report::{FORMAT, object};
use super::{REST_FACTOR, complain, ledger};
use crate::observe::json::{Quoted, or_null};
use crate::raw::{Id, short_name};
use crate::sys::thread::ThreadClock;
use crate::threads::{aside, spawn_helper};

/// Each sample takes a core from a worker for a moment, and this keeps that under 3% of them.
/// With very many busy threads the sampler rests for longer, as the other outlets do.
const INTERVAL: Duration = Duration::from_millis(30);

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

pub(super) fn stream_to(mut client: UnixStream) {
    let stream = move || match capture::prepare() {
        // A client that is slow or gone has only itself to tell.
        Ok(()) => _ = keep_sampling(&mut client),
        Err(error) => complain(format_args!("no stacks are taken: {error}")),
    };
    if let Err(error) = spawn_helper("flyball-stacks", None, stream) {
        complain(format_args!("no stacks are taken: {error}"));
    }
}

fn keep_sampling(client: &mut UnixStream) -> io::Result<()> {
    client.set_write_timeout(Some(WRITE_PATIENCE))?;
    writeln!(
        client,
        "{}",
        object! { format: FORMAT, pid: std::process::id() }
    )?;
    let (own, (sender, questions)) = (ThreadClock::current(), mpsc::channel());
    let _namer = Namer::enlist(client.try_clone()?, sender);
    let (mut asked, mut last, mut rested) = (Vec::new(), Instant::now(), Instant::now());
    let mut known = HashMap::new();
    // The program may come to want the signal for itself.
    while capture::prepare().is_ok() {
        let rest = (rested.max(last + INTERVAL)).saturating_duration_since(Instant::now());
        let question = questions.recv_timeout(rest).ok();
        let (used, now) = (own.read(), Instant::now());
        // A blank line finds out whether the client of an idle program has gone.
        let mut lines = b"\n".to_vec();
        if now >= rested {
            let time = Some(now - last)
                .filter(|&time| time >= INTERVAL)
                .unwrap_or_default();
            asked = sample(asked, time, &mut known, &mut lines);
            (last, rested) = (last + time, now + (own.read() - used) * REST_FACTOR);
        }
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
        match capture::of_blocked(subject.thread) {
            Some(stack) => blocked.push((subject, time, stack)),
            None => {
                let request = Request::new(subject.thread);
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
