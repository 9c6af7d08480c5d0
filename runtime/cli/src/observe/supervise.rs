//! Runs a program and outlives it, while signals and the exit status pass as if we were not there.

use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitCode, ExitStatus};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::process::{Pid, Resource, Rlimit, Signal, kill_process, setrlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithRawSiginfo;

const RELAYED: [i32; 6] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2];

/// The `si_code` of a signal that a process sent with `kill`.
const SENT_BY_A_PROCESS: i32 = if cfg!(target_os = "linux") {
    0
} else {
    0x10001
};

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
            let is_key =
                matches!(info.si_signo, SIGINT | SIGQUIT) && info.si_code != SENT_BY_A_PROCESS;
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
