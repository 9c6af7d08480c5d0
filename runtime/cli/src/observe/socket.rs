//! Finds the processes that have opted in, and reads from them.

use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};

use super::reading::Reading;
use super::stacks::Stacks;
use crate::report::problem;

/// Longer than a report of millions of tasks takes. A stopped process never answers.
const READ_PATIENCE: Duration = Duration::from_secs(5);

/// That of the socket beside the first which gives stacks.
const STACKS_EXTENSION: &str = "stacks";

const HOW_TO_OPT_IN: &str = "start the program with FLYBALL_INSPECT=1, as in \
    `FLYBALL_INSPECT=1 cargo flyball run`, as this user and with the same TMPDIR; \
    one that depends on flyball itself also needs its `inspect` feature";

/// A process's socket.
pub struct Socket(PathBuf);

impl Socket {
    /// That of `pid`, or else of the only process that has one.
    pub fn find(pid: Option<u32>) -> Result<Self> {
        let user = rustix::process::geteuid().as_raw();
        let directory = std::env::temp_dir().join(format!("flyball-{user}"));
        if directory
            .symlink_metadata()
            .is_ok_and(|found| found.uid() != user)
        {
            return Err(problem(
                format_args!("{} belongs to another user", directory.display()),
                "set TMPDIR to another directory, for the program too",
            ));
        }
        let mut found = Vec::new();
        for entry in directory.read_dir().into_iter().flatten() {
            let path = entry?.path();
            let owner = path
                .file_name()
                .and_then(|name| name.to_str()?.strip_suffix(".sock")?.parse::<u32>().ok());
            if let Some(owner) = owner.filter(|&owner| pid.is_none_or(|pid| pid == owner)) {
                match UnixStream::connect(&path) {
                    // A process that was killed leaves its socket behind.
                    Err(error) if has_gone(&error) => {
                        _ = std::fs::remove_file(path.with_extension(STACKS_EXTENSION));
                        _ = std::fs::remove_file(&path);
                    }
                    _ => found.push((owner, Self(path))),
                }
            }
        }
        found.sort_by_key(|&(owner, _)| owner);
        match (found.len(), pid) {
            (0, None) => Err(problem("no process has opted in to `top`", HOW_TO_OPT_IN)),
            (0, Some(pid)) => Err(problem(
                format_args!("process {pid} has not opted in to `top`"),
                HOW_TO_OPT_IN,
            )),
            (1, _) => Ok(found.remove(0).1),
            _ => {
                let title = |(pid, socket): &(u32, Self)| match socket.read() {
                    Ok(Some(reading)) => reading.title(),
                    _ => format!("pid {pid}"),
                };
                let titles: Vec<_> = found.iter().map(title).collect();
                Err(problem(
                    format_args!("several processes have opted in: {}", titles.join(", ")),
                    "name one, with `cargo flyball top PID`",
                ))
            }
        }
    }

    /// Has the process take stacks until we end. Not every system can.
    pub fn stacks(&self) -> Option<Stacks> {
        Stacks::follow(UnixStream::connect(self.0.with_extension(STACKS_EXTENSION)).ok()?).ok()
    }

    /// The process's latest reading, or `None` if it has ended.
    pub fn read(&self) -> Result<Option<Reading>> {
        let mut json = Vec::new();
        let read = UnixStream::connect(&self.0).and_then(|mut stream| {
            stream.set_read_timeout(Some(READ_PATIENCE))?;
            stream.read_to_end(&mut json)
        });
        match read {
            Ok(0) => Ok(None),
            Ok(_) => Reading::parse(&json).map(Some),
            Err(error) if has_gone(&error) => Ok(None),
            Err(error) => Err(error).context("the process does not answer"),
        }
    }
}

fn has_gone(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::NotFound | ErrorKind::ConnectionRefused | ErrorKind::ConnectionReset
    )
}
