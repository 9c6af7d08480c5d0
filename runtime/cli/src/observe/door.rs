//! Attaches to a process that has not opted in. On Linux, one that has a Flyball runtime listens on
//! an abstract socket called `flyball-PID-RANDOM`, and takes a byte for each request.

use std::collections::BTreeSet;
use std::fs;
use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};

use anyhow::Result;
use rustix::process::geteuid;

use super::reading::Text;
use super::socket::READ_PATIENCE;
use crate::report::problem;

const PREFIX: &str = "flyball-";
const REPORT: &[u8] = b"r";
const STACKS: &[u8] = b"s";

/// The process keeps its figures for as long as this stays.
pub struct Door {
    address: SocketAddr,
    reports: BufReader<UnixStream>,
    /// What has come of a report that was asked for. A stopped process sends the rest later.
    awaited: Option<Vec<u8>>,
}

/// What `/proc` says of a process.
struct Status {
    name: Text,
    user: u32,
    group: u32,
    /// Its id in its own container.
    inner_pid: u32,
}

impl Door {
    pub fn enter(pid: u32) -> Result<Self> {
        let Some(status) = Status::of(pid) else {
            return Err(problem(
                format_args!("there is no process {pid}"),
                "a process in a container has another id there; `ps` shows the one that counts here",
            ));
        };
        let (title, user) = (status.title(pid), status.user);
        let join_it = format!(
            "put `sudo nsenter --target {pid} --net --setuid {user} --setgid {}` before `cargo-flyball`",
            status.group
        );
        if user != geteuid().as_raw() {
            return Err(problem(
                format_args!("{title} runs as user {user}, and only that user may attach"),
                join_it,
            ));
        }
        let mut doors = doors_seen_by(&pid.to_string());
        doors.retain(|(owner, _)| *owner == status.inner_pid);
        for (_, name) in &doors {
            let address = SocketAddr::from_abstract_name(name)?;
            // Anyone can take such a name, and another container may have such an id.
            let stream = UnixStream::connect_addr(&address).ok();
            if let Some(stream) = stream.filter(|it| listener_of(it) == Some(pid)) {
                stream.set_read_timeout(Some(READ_PATIENCE))?;
                return Ok(Self {
                    address,
                    reports: BufReader::new(stream),
                    awaited: None,
                });
            }
        }
        let network = |process: &str| fs::read_link(format!("/proc/{process}/ns/net")).ok();
        Err(if is_forbidden(pid) {
            problem(
                format_args!("{title} was started with FLYBALL_INSPECT=0, which forbids attaching"),
                "start it without that variable",
            )
        } else if !doors.is_empty() && network(&pid.to_string()) != network("self") {
            problem(
                format_args!("{title} is in another network namespace"),
                join_it,
            )
        } else {
            problem(
                format_args!("{title} has no Flyball runtime to attach to"),
                "build it with `cargo flyball build`, and let it open Unix sockets; \
                 one that depends on flyball itself also needs its `inspect` feature",
            )
        })
    }

    /// The titles of this user's processes that have one. None of them is disturbed.
    pub fn all() -> Vec<String> {
        let title = |(pid, _)| {
            let status = Status::of(pid).filter(|it| it.user == geteuid().as_raw())?;
            Some(status.title(pid))
        };
        doors_seen_by("self")
            .into_iter()
            .filter_map(title)
            .collect()
    }

    /// It is empty if the process has ended.
    pub fn report(&mut self) -> io::Result<Vec<u8>> {
        if self.awaited.is_none() {
            self.reports.get_ref().write_all(REPORT)?;
        }
        (self.reports).read_until(b'\n', self.awaited.get_or_insert_default())?;
        let whole = self.awaited.take().filter(|it| it.ends_with(b"\n"));
        Ok(whole.unwrap_or_default())
    }

    pub fn stacks(&self) -> io::Result<UnixStream> {
        let mut stream = UnixStream::connect_addr(&self.address)?;
        stream.write_all(STACKS)?;
        Ok(stream)
    }
}

impl Status {
    fn of(pid: u32) -> Option<Self> {
        let status = fs::read(format!("/proc/{pid}/status")).ok()?;
        let status = String::from_utf8_lossy(&status);
        let field = |key| status.lines().find_map(|line| line.strip_prefix(key));
        let effective = |key| field(key)?.split_whitespace().nth(1)?.parse().ok();
        let innermost = field("NSpid:").and_then(|it| it.split_whitespace().last()?.parse().ok());
        Some(Self {
            name: field("Name:")?.trim().to_owned().into(),
            user: effective("Uid:")?,
            group: effective("Gid:")?,
            inner_pid: innermost.unwrap_or(pid),
        })
    }

    fn title(&self, pid: u32) -> String {
        format!("{} (pid {pid})", self.name)
    }
}

/// Those in the network namespace of a process, each with the id that it names.
fn doors_seen_by(process: &str) -> BTreeSet<(u32, String)> {
    let door = |line: &str| {
        let name = line.rsplit_once(" @")?.1;
        let (pid, _random) = name.strip_prefix(PREFIX)?.split_once('-')?;
        Some((pid.parse().ok()?, name.to_owned()))
    };
    let sockets = fs::read(format!("/proc/{process}/net/unix")).unwrap_or_default();
    String::from_utf8_lossy(&sockets)
        .lines()
        .filter_map(door)
        .collect()
}

fn is_forbidden(pid: u32) -> bool {
    let environment = fs::read(format!("/proc/{pid}/environ")).unwrap_or_default();
    let mut settings = environment.split(|&byte| byte == 0);
    settings.any(|it| matches!(it, b"FLYBALL_INSPECT=0" | b"FLYBALL_INSPECT=false"))
}

/// It is 0 for a process that cannot be seen from here, which rustix's type for this cannot hold.
#[allow(unsafe_code)]
fn listener_of(stream: &UnixStream) -> Option<u32> {
    let mut peer = libc::ucred {
        pid: 0,
        uid: 0,
        gid: 0,
    };
    let (place, mut size) = (&raw mut peer, size_of::<libc::ucred>() as libc::socklen_t);
    let (level, option) = (libc::SOL_SOCKET, libc::SO_PEERCRED);
    // SAFETY: `place` has room for `size` bytes.
    let status =
        unsafe { libc::getsockopt(stream.as_raw_fd(), level, option, place.cast(), &mut size) };
    (status == 0).then_some(peer.pid as u32)
}
