//! What `cargo flyball top` and `cargo flyball run --profile-tasks` read from a process.
//!
//! Until the process opts in there is no thread, file or socket. After that, both outlets make
//! their reports from snapshots, on threads of their own, and add nothing to a poll.

mod ledger;
mod os;
mod profile;
mod report;
mod socket;
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod stacks;

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{env, fmt};

use flyball_control::OutOfRange;

use crate::executor::Executor;
use crate::worker::{Frame, Stall, StallObserver};

const INSPECT: &str = "FLYBALL_INSPECT";

/// The directory that `cargo flyball run --profile-tasks` collects reports in.
const PROFILE_DIRECTORY: &str = "FLYBALL_PROFILE_DIR";

/// An outlet rests this many times as long as its last report took, which keeps it to 2% of a
/// core with any number of tasks.
const REST_FACTOR: u32 = 50;

/// The least rest is what a profile can lose when its process is killed. The longest keeps one
/// report that was descheduled from silencing the outlet.
const REST_RANGE: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(5));

/// The outlets that the environment asks for.
pub(crate) struct Request {
    socket: bool,
    profile: Option<PathBuf>,
}

impl Request {
    pub(crate) fn from_environment() -> Result<Self, OutOfRange> {
        let value = env::var_os(INSPECT).unwrap_or_default();
        let socket = match value.to_str() {
            Some("1" | "true") => true,
            Some("" | "0" | "false") => false,
            _ => return Err(OutOfRange::new(INSPECT, value, "1 or 0")),
        };
        let profile = env::var_os(PROFILE_DIRECTORY).filter(|path| !path.is_empty());
        Ok(Self {
            socket,
            profile: profile.map(PathBuf::from),
        })
    }

    /// A program should not fail for want of being watched, and may have no log, so an outlet
    /// that cannot open says so on standard error.
    pub(crate) fn open(self, shared: &Arc<Executor>) {
        if self.socket || self.profile.is_some() {
            watch(shared);
        }
        if let Some(Err(error)) = self.socket.then(socket::listen) {
            complain(format_args!("{INSPECT} is set, but {error}"));
        }
        if let Some(Err(error)) = self.profile.map(profile::start) {
            complain(format_args!("could not start the profile: {error}"));
        }
    }
}

pub(crate) fn allow(shared: &Arc<Executor>) -> io::Result<PathBuf> {
    let path = socket::listen()?;
    watch(shared);
    Ok(path)
}

fn watch(shared: &Arc<Executor>) {
    let observer = StallObserver {
        note: note_stall,
        locate: locate_stall,
    };
    if shared.observe_stalls(observer) {
        crate::threads::aside::start_counting();
        ledger::add(shared);
    }
}

/// Keeps the totals of a runtime that is about to shut down.
pub(crate) fn retire(shared: &Arc<Executor>) {
    if shared.is_observed() {
        ledger::retire(shared);
    }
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
