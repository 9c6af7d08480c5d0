//! A running program that `top` or `profile` looks into, by whichever way it offers.

use std::io::ErrorKind;

use anyhow::{Context, Result};

use super::door::Door;
use super::reading::Reading;
use super::socket::{Socket, has_gone};
use super::stacks::{HAS_STACKS, Stacks, SymbolFiles};
use crate::report::{self, problem};

pub const ENDED: &str = "the process has ended";

pub struct Process {
    /// Its id as seen from here. In a container it has another.
    pid: u32,
    way: Way,
}

enum Way {
    /// It has a thread of its own, which answers whatever the runtime is doing.
    OptedIn(Socket),
    Attached(Door),
}

impl Process {
    pub fn attach(pid: u32) -> Result<Self> {
        let way = match Socket::find(Some(pid)).map(|mut found| found.pop()) {
            Ok(Some((_, socket))) => Way::OptedIn(socket),
            Ok(None) => Way::Attached(Door::enter(pid)?),
            Err(error) => Way::Attached(Door::enter(pid).or(Err(error))?),
        };
        Ok(Self { pid, way })
    }

    /// The only one that has opted in. Any other has to be named, since sampling costs it something.
    pub fn opted_in() -> Result<Self> {
        let opted_in = |(pid, socket)| {
            let way = Way::OptedIn(socket);
            Self { pid, way }
        };
        let mut found = Vec::from_iter(Socket::find(None)?.into_iter().map(opted_in));
        let title = |process: &mut Self| match process.read() {
            Ok(Some(reading)) => reading.title(),
            _ => format!("pid {}", process.pid),
        };
        let list = |titles: Vec<String>| titles.join(", ");
        match found.len() {
            1 => Ok(found.remove(0)),
            0 => {
                let running = Some(list(Door::all())).filter(|it| !it.is_empty());
                let running = running.map(|it| format!(", and these are on Flyball: {it}"));
                Err(problem(
                    format_args!("no process has opted in{}", running.unwrap_or_default()),
                    "name one, with `cargo flyball top PID`, or start it with FLYBALL_INSPECT=1",
                ))
            }
            _ => Err(problem(
                format_args!(
                    "several processes have opted in: {}",
                    list(found.iter_mut().map(title).collect())
                ),
                "name one, with `cargo flyball top PID`",
            )),
        }
    }

    /// Its latest report, or `None` if it has ended.
    pub fn report(&mut self) -> Result<Option<Vec<u8>>> {
        let report = match &mut self.way {
            Way::OptedIn(socket) => socket.report(),
            Way::Attached(door) => door.report(),
        };
        match report {
            Ok(json) => Ok(Some(json).filter(|it| !it.is_empty())),
            Err(error) if has_gone(&error) => Ok(None),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Err(problem(
                "the process does not answer",
                "it may be stopped or out of descriptors; a current-thread runtime that is stuck \
                 in a poll, or idle with no I/O, answers only if started with FLYBALL_INSPECT=1",
            )),
            Err(error) => Err(error).context("the process does not answer"),
        }
    }

    pub fn read(&mut self) -> Result<Option<Reading>> {
        self.report()?.as_deref().map(Reading::parse).transpose()
    }

    /// Has the process take stacks until we end, if it can. A symbol file that is not its own is
    /// an error.
    pub fn stacks(&self, files: &SymbolFiles) -> Result<Option<Stacks>> {
        let stream = match &self.way {
            Way::OptedIn(socket) => socket.stacks(),
            Way::Attached(door) => door.stacks(),
        };
        let follow = |stream| Stacks::follow(stream, Some(self.pid), files).ok();
        let stacks = stream.ok().and_then(follow);
        match &stacks {
            Some(stacks) => {
                files.check(&stacks.binaries)?;
                files.warn_if_nameless(&stacks.binaries);
            }
            None if HAS_STACKS => report::warning(
                "no function is named, since the process gives no stacks; its standard error says why",
            ),
            None => {}
        }
        Ok(stacks)
    }
}
