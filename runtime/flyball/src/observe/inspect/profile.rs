//! Keeps an up-to-date report in a file, for `cargo flyball` to print when this process has gone.
//!
//! So a profile needs no signal handler here, and survives any way of ending.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};
use std::{fs, io, process};

use super::{PROFILE_DIRECTORY, complain, ledger, os, report, rest_after};

/// How long an exit waits for the last report. The exiting thread may hold a lock that it needs.
const EXIT_PATIENCE: Duration = Duration::from_secs(2);

static WRITER: OnceLock<Writer> = OnceLock::new();

struct Writer {
    /// A forked child inherits this, and not the thread.
    pid: u32,
    requests: Sender<Write>,
}

enum Write {
    Soon,
    /// The sender is dropped when it is done.
    Last(Sender<()>),
}

/// Starts the process's writer, unless it has one.
pub(super) fn start(directory: PathBuf) -> io::Result<()> {
    if !directory.is_dir() {
        let cause = format!("{PROFILE_DIRECTORY} is {directory:?}, which is not a directory");
        return Err(io::Error::new(io::ErrorKind::NotFound, cause));
    }
    // The program may change its working directory.
    let directory = std::path::absolute(directory)?;
    let (requests, queue) = mpsc::channel();
    let pid = process::id();
    if WRITER.set(Writer { pid, requests }).is_ok() {
        crate::threads::spawn_helper("flyball-profile", None, move || {
            let path = unused_path(&directory);
            #[cfg(all(target_os = "linux", target_arch = "x86_64"))]
            match std::os::unix::net::UnixStream::connect(directory.join("stacks")) {
                Ok(collector) => super::stacks::stream_to(collector, super::Reader::Near),
                Err(_) => super::stacks::record_to(path.with_extension("stacks")),
            }
            keep_writing(&path, &queue)
        })?;
        os::at_exit(write_last);
    }
    Ok(())
}

/// In a container every run has the same process id, and the run before may be the one of interest.
fn unused_path(directory: &Path) -> PathBuf {
    let pid = process::id();
    let mut path = directory.join(format!("{pid}.json"));
    let mut run = 1;
    while path.exists() || path.with_extension("stacks").exists() {
        run += 1;
        path = directory.join(format!("{pid}-{run}.json"));
    }
    path
}

pub(super) fn write_soon() {
    if let Some(writer) = WRITER.get() {
        _ = writer.requests.send(Write::Soon);
    }
}

extern "C" fn write_last() {
    if let Some(writer) = WRITER.get().filter(|writer| writer.pid == process::id()) {
        let (done, written) = mpsc::channel();
        _ = writer.requests.send(Write::Last(done));
        _ = written.recv_timeout(EXIT_PATIENCE);
    }
}

fn keep_writing(path: &Path, queue: &Receiver<Write>) {
    let draft = path.with_extension("draft");
    let mut cost = Duration::ZERO;
    loop {
        let request = queue.recv_timeout(rest_after(cost));
        if let Ok(Write::Last(_done)) = &request {
            ledger::settle();
        }
        let start = Instant::now();
        let report = report::make();
        cost = start.elapsed();
        match fs::write(&draft, report).and_then(|()| fs::rename(&draft, path)) {
            Ok(()) => {}
            // The collector has gone, and has taken its directory with it.
            Err(error) if error.kind() == io::ErrorKind::NotFound => return,
            Err(error) => {
                return complain(format_args!(
                    "the profile stops here: could not write {path:?}: {error}"
                ));
            }
        }
    }
}
