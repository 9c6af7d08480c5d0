//! Finds the processes that have opted in with `FLYBALL_INSPECT=1`, and reads from them.

use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;

use crate::report::problem;

/// Longer than a report of millions of tasks takes. A stopped process never answers.
pub const READ_PATIENCE: Duration = Duration::from_secs(5);

/// That of the socket beside the first which gives stacks.
const STACKS_EXTENSION: &str = "stacks";

/// A process's socket.
pub struct Socket(PathBuf);

impl Socket {
    /// That of `pid`, or else those of all processes, by their ids.
    pub fn find(pid: Option<u32>) -> Result<Vec<(u32, Self)>> {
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
        Ok(found)
    }

    /// It is empty if the process has ended.
    pub fn report(&self) -> io::Result<Vec<u8>> {
        let (mut stream, mut json) = (UnixStream::connect(&self.0)?, Vec::new());
        stream.set_read_timeout(Some(READ_PATIENCE))?;
        stream.read_to_end(&mut json)?;
        Ok(json)
    }

    pub fn stacks(&self) -> io::Result<UnixStream> {
        UnixStream::connect(self.0.with_extension(STACKS_EXTENSION))
    }
}

pub fn has_gone(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::NotFound
            | ErrorKind::ConnectionRefused
            | ErrorKind::ConnectionReset
            | ErrorKind::BrokenPipe
    )
}
