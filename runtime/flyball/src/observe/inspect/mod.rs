//! What `cargo flyball top` and its profiles read from a process.
//!
//! Until the process opts in or a tool attaches, there is no thread or file. After that, the
//! outlets make their reports from snapshots, on threads of their own, and add nothing to a poll.

#[cfg(target_os = "linux")]
mod attach;
mod ledger;
mod os;
mod profile;
mod report;
mod socket;
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod stacks;

use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{env, fmt, mem};

use flyball_control::OutOfRange;
use parking_lot::Mutex;

use crate::executor::Executor;
use crate::threads::aside;
use crate::worker::{Frame, Stall, StallObserver};

const INSPECT: &str = "FLYBALL_INSPECT";

/// The directory in which the process keeps its profile.
const PROFILE_DIRECTORY: &str = "FLYBALL_PROFILE_DIR";

/// An outlet rests this many times as long as its last report took, which keeps it to 2% of a
/// core with any number of tasks.
const REST_FACTOR: u32 = 50;

/// The least rest is what a profile can lose when its process is killed. The longest keeps one
/// report that was descheduled from silencing the outlet.
const REST_RANGE: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(5));

/// The outlets that the environment asks for.
pub(crate) struct Request {
    access: Access,
    /// It opens before the runtime's threads start, since one of them waits at it.
    #[cfg(target_os = "linux")]
    door: Option<Arc<crate::sys::door::Door>>,
    profile: Option<PathBuf>,
}

/// Whether a tool can look into the running process.
#[derive(Clone, Copy, PartialEq)]
enum Access {
    Forbidden,
    /// One that runs as the same user can attach, on Linux.
    OnRequest,
    /// A thread also waits for one, on a socket.
    Listening,
}

impl Request {
    pub(crate) fn from_environment() -> Result<Self, OutOfRange> {
        let value = env::var_os(INSPECT).unwrap_or_default();
        let access = match value.to_str() {
            Some("1" | "true") => Access::Listening,
            Some("") => Access::OnRequest,
            Some("0" | "false") => Access::Forbidden,
            _ => return Err(OutOfRange::new(INSPECT, value, "1 or 0")),
        };
        let profile = env::var_os(PROFILE_DIRECTORY).filter(|path| !path.is_empty());
        Ok(Self {
            access,
            #[cfg(target_os = "linux")]
            door: (access != Access::Forbidden)
                .then(attach::open_door)
                .flatten(),
            profile: profile.map(PathBuf::from),
        })
    }

    /// A program should not fail for want of being watched, and may have no log, so an outlet
    /// that cannot open says so on standard error.
    pub(crate) fn open(self, shared: &Arc<Executor>) {
        #[cfg(target_os = "linux")]
        if let Some(door) = self.door {
            attach::offer(shared, door);
        }
        let listens = self.access == Access::Listening;
        if listens || self.profile.is_some() {
            watch_for_good(shared);
        }
        if let Some(Err(error)) = listens.then(socket::listen) {
            complain(format_args!("{INSPECT} is set, but {error}"));
        }
        if let Some(Err(error)) = self.profile.map(profile::start) {
            complain(format_args!("could not start the profile: {error}"));
        }
    }
}

pub(crate) fn allow(shared: &Arc<Executor>) -> io::Result<PathBuf> {
    let path = socket::listen()?;
    watch_for_good(shared);
    Ok(path)
}

fn watch_for_good(shared: &Arc<Executor>) {
    mem::forget(Watcher::new());
    watch(shared);
}

fn watch(shared: &Arc<Executor>) {
    let observer = StallObserver {
        note: note_stall,
        locate: locate_stall,
    };
    if shared.observe_stalls(observer) {
        ledger::add(shared);
    }
}

/// Keeps the totals of a runtime that is about to shut down.
pub(crate) fn retire(shared: &Arc<Executor>) {
    #[cfg(target_os = "linux")]
    attach::withdraw(shared);
    if shared.is_observed() {
        ledger::retire(shared);
    }
}

/// Work off the workers is timed while there is one of these.
struct Watcher;

static WATCHERS: Mutex<usize> = Mutex::new(0);

impl Watcher {
    fn new() -> Self {
        let mut watchers = WATCHERS.lock();
        *watchers += 1;
        aside::set_counting(true);
        Self
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        let mut watchers = WATCHERS.lock();
        *watchers -= 1;
        aside::set_counting(*watchers > 0);
    }
}

/// Gives the same report again to a client that asks before the outlet has rested.
#[derive(Default)]
struct Reports {
    latest: String,
    stale_at: Option<Instant>,
}

impl Reports {
    fn latest(&mut self) -> &str {
        let start = Instant::now();
        if self.stale_at.is_none_or(|stale_at| start >= stale_at) {
            self.latest = report::make();
            self.stale_at = Some(Instant::now() + rest_after(start.elapsed()));
        }
        &self.latest
    }
}

/// What the reader of a stream of stacks can find out for itself.
#[cfg_attr(
    not(all(target_os = "linux", target_arch = "x86_64")),
    allow(dead_code)
)]
#[derive(Clone, Copy)]
enum Reader {
    /// It opens the process's binaries through `/proc`, as every release of the tool does.
    Near,
    /// It may lack the privileges for that, or come when the process has gone.
    Distant,
}

/// Where no stacks can be taken, this hangs up.
#[cfg_attr(not(target_os = "linux"), allow(dead_code))]
fn stream_stacks(_client: UnixStream, _reader: Reader) {
    #[cfg(all(target_os = "linux", target_arch = "x86_64"))]
    stacks::stream_to(_client, _reader);
}

fn note_stall(stall: &Stall) {
    if ledger::add_stall(stall) {
        profile::write_soon();
    }
}

#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
fn locate_stall(stall: &Stall, found: Instant) -> Option<Frame> {
    let frame = stacks::locate(stall, found)?;
    if ledger::add_frame(stall, &frame) {
        profile::write_soon();
    }
    Some(frame)
}

#[cfg(not(all(target_os = "linux", target_arch = "x86_64")))]
fn locate_stall(_: &Stall, _: Instant) -> Option<Frame> {
    None
}

fn rest_after(cost: Duration) -> Duration {
    (cost * REST_FACTOR).clamp(REST_RANGE.0, REST_RANGE.1)
}

/// Unlike `eprintln!`, this does not panic if standard error is closed.
fn complain(message: fmt::Arguments<'_>) {
    _ = writeln!(io::stderr(), "flyball: {message}");
}
