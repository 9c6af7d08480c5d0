//! Runs a program and outlives it, while signals and the exit status pass as if we were not there.

use std::fs::File;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitCode, ExitStatus};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::process::{Pid, Resource, Rlimit, Signal, getpgrp, kill_process, setrlimit};
use rustix::termios::tcgetpgrp;
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithRawSiginfo;

const RELAYED: [i32; 6] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2];

/// The `si_code` with which Linux marks a signal that no process sent.
const SENT_BY_LINUX: i32 = 0x80;

/// Short enough that nobody notices the wait.
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// A program that is still running this long after Ctrl-C may not mean to end.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(2);

/// Waits for `command` to end. Calls `on_survival` whenever it has outlived a Ctrl-C.
pub fn run(command: &mut Command, mut on_survival: impl FnMut()) -> Result<ExitStatus> {
    let mut child = command.spawn().context("could not start cargo")?;
    // Only now, so that the child inherits any signal that our caller has us ignore.
    let mut signals = SignalsInfo::<WithRawSiginfo>::new(RELAYED)?;
    let mut interrupted = None;
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        for info in signals.pending() {
            // A terminal sends its keys to the child too, and two may mean "quit now".
            let code = cfg!(target_os = "linux").then_some(info.si_code);
            let is_key = is_key(info.si_signo, code, is_in_foreground);
            if let Some(signal) = Signal::from_named_raw(info.si_signo).filter(|_| !is_key) {
                // It fails only if the child has just ended.
                _ = kill_process(Pid::from_child(&child), signal);
            }
            if info.si_signo == SIGINT {
                interrupted.get_or_insert_with(Instant::now);
            }
        }
        if interrupted
            .take_if(|at| at.elapsed() >= SHUTDOWN_GRACE)
            .is_some()
        {
            on_survival();
        }
        thread::sleep(POLL_INTERVAL);
    }
}

/// Whether a terminal sent the signal. Only Linux's `code` tells: macOS gives a key and a `kill`
/// the same. There, a signal that a key could have sent is taken for one.
fn is_key(signal: i32, code: Option<i32>, is_in_foreground: impl FnOnce() -> bool) -> bool {
    matches!(signal, SIGINT | SIGQUIT)
        && code.map_or_else(is_in_foreground, |code| code == SENT_BY_LINUX)
}

fn is_in_foreground() -> bool {
    File::open("/dev/tty").is_ok_and(|terminal| tcgetpgrp(terminal) == Ok(getpgrp()))
}

/// Ends as the child did: by its signal, or with its code.
pub fn end_like(status: ExitStatus) -> Result<ExitCode> {
    if let Some(signal) = status.signal() {
        // A core dump of this process would overwrite the program's.
        let none = Rlimit {
            current: Some(0),
            maximum: Some(0),
        };
        setrlimit(Resource::Core, none)?;
        signal_hook::low_level::emulate_default_handler(signal)?;
    }
    Ok(status
        .code()
        .map_or(crate::FAILURE, |code| code as u8)
        .into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_known_by_its_code_on_linux_and_by_the_foreground_elsewhere() {
        // Those of `kill`, `sigqueue` and `tgkill`.
        for code in [0, -1, -6] {
            assert!(!is_key(SIGINT, Some(code), || true));
        }
        assert!(is_key(SIGINT, Some(SENT_BY_LINUX), || false));
        assert!(is_key(SIGQUIT, None, || true));
        assert!(!is_key(SIGINT, None, || false));
        assert!(!is_key(SIGTERM, None, || true));
    }
}
