//! The report of a poll that runs too long.

use std::fmt;
use std::panic::Location;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use flyball_control::Nanos;

use super::Workers;
use crate::raw::{Id, TaskRef, contain_panic, short_name};
use crate::sys::mutex::Mutex;

/// The least time between two stall warnings, so that a bad task cannot flood the log.
const WARNING_INTERVAL: Nanos = 1_000_000_000;

/// A poll that has outlasted the stall threshold without being preempted.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stall {
    /// The task.
    pub task: Id,
    /// Its name.
    pub name: Option<Arc<str>>,
    /// The name of its group.
    pub group: String,
    /// Where it was spawned.
    pub location: &'static Location<'static>,
    /// The type of its future. That of a `block_on` has none.
    pub future: Option<&'static str>,
    /// The worker that it is on.
    pub worker: usize,
    /// How long the poll has run so far.
    pub elapsed: Duration,
    /// The function that the poll is in. It is known only while `cargo flyball` takes stacks.
    pub frame: Option<Frame>,
    /// The number of polls that the task had ended when this was found.
    #[cfg_attr(
        not(all(feature = "inspect", target_os = "linux", target_arch = "x86_64")),
        expect(dead_code)
    )]
    pub(crate) polls: u64,
}

/// The innermost function on a stack that is the program's own, or failing that a dependency's.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Frame {
    /// Its path, such as `shop::import::read`.
    pub function: String,
    /// Its source file. A binary without debug information has none.
    pub file: Option<String>,
    /// The line that it has reached.
    pub line: Option<u32>,
}

impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.function)?;
        (self.file.as_ref()).map_or(Ok(()), |file| write!(f, " at {file}"))?;
        self.line.map_or(Ok(()), |line| write!(f, ":{line}"))
    }
}

impl fmt::Display for Stall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "task {}", self.task)?;
        if let Some(name) = &self.name {
            write!(f, " {name:?}")?;
        }
        write!(
            f,
            " of group {:?}, spawned at {}, has been in one poll for {:.1?}",
            self.group, self.location, self.elapsed
        )?;
        (self.future).map_or(Ok(()), |it| write!(f, "; its future is {}", short_name(it)))?;
        (self.frame.as_ref()).map_or(Ok(()), |frame| write!(f, "; it is in {frame}"))
    }
}

/// What inspects the process.
pub(crate) struct StallObserver {
    /// Is told of a stall at once, and does not block.
    pub(crate) note: fn(&Stall),
    /// Finds the function of a stall that was found at this time. It may block.
    pub(crate) locate: fn(&Stall, Instant) -> Option<Frame>,
}

#[derive(Default)]
pub(super) struct StallReports {
    observer: OnceLock<StallObserver>,
    /// When the next warning is allowed, and how many stalls have had none since the last.
    warnings: Mutex<(Nanos, u64)>,
}

impl Workers {
    /// Counts a stall, and describes it.
    pub(super) fn note_stall(&self, worker: usize, task: &TaskRef, elapsed: Nanos) -> Stall {
        let now = self.clock.now();
        let task = (self.local_queues).blame(task, now.saturating_sub(elapsed), now);
        let (future, polls, task) = (task.future().name(), task.times().polls(), task.info());
        self.all[worker].stalls.fetch_add(1, Relaxed);
        Stall {
            task: task.id,
            name: task.name().cloned(),
            group: self.groups.settings(task.group()).name.clone(),
            location: task.location(),
            future,
            worker,
            elapsed: Duration::from_nanos(elapsed),
            frame: None,
            polls,
        }
    }

    /// Has `observer` told of every stall, beside any callback. Returns whether it is the first.
    #[cfg(all(feature = "inspect", unix))]
    pub(crate) fn observe_stalls(&self, observer: StallObserver) -> bool {
        self.stall_reports.observer.set(observer).is_ok()
    }

    pub(crate) fn is_observed(&self) -> bool {
        self.stall_reports.observer.get().is_some()
    }

    pub(crate) fn tell_observer(&self, stall: &Stall) {
        if let Some(observer) = self.stall_reports.observer.get() {
            (observer.note)(stall);
        }
    }

    /// Reports a stall that the watchdog has found and told the observer of.
    pub(crate) fn report_live_stall(&self, mut stall: Stall, found: Instant) {
        let observer = self.stall_reports.observer.get();
        stall.frame = observer.and_then(|observer| (observer.locate)(&stall, found));
        self.tell_program(&stall);
    }

    /// Reports a poll that has returned. This is the worker's thread, so it waits for no stack.
    pub(super) fn report_stall(&self, stall: &Stall) {
        self.tell_observer(stall);
        self.tell_program(stall);
    }

    /// Runs user code, which may block.
    fn tell_program(&self, stall: &Stall) {
        contain_panic(|| {
            if let Some(callback) = &self.config.on_stall {
                return callback(stall);
            }
            let (now, mut warnings) = (self.clock.now(), self.stall_reports.warnings.lock());
            if now < warnings.0 {
                warnings.1 += 1;
                return;
            }
            let (_, unreported) = std::mem::replace(&mut *warnings, (now + WARNING_INTERVAL, 0));
            drop(warnings);
            tracing::warn!(target: "flyball::stall", worker = stall.worker, unreported, "{stall}");
        });
    }
}
