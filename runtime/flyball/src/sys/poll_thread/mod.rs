//! A thread that polls, as the other threads see it: they can read its CPU time, suspend it and
//! resume it.
//!
//! On the real clock a signal makes it wait in its handler. On the virtual clock it waits in
//! `time::consume`.

#[cfg(all(target_os = "linux", not(flyball_loom)))]
mod breathing;
#[cfg(all(target_os = "linux", not(flyball_loom)))]
#[path = "linux.rs"]
mod kernel;
#[cfg(any(not(target_os = "linux"), flyball_loom))]
#[path = "portable.rs"]
mod kernel;
mod pulses;
mod simulated;
#[cfg(all(target_os = "linux", not(flyball_loom)))]
mod standing;

use std::sync::Arc;

use flyball_control::Nanos;
pub(crate) use kernel::OwnStanding;
#[cfg(all(target_os = "linux", not(flyball_loom)))]
pub(super) use kernel::once_after;
pub(crate) use pulses::{LockWait, Pulses};
use simulated::Simulated;

/// What a thread is waiting for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(any(not(target_os = "linux"), flyball_loom), allow(dead_code))]
pub(crate) enum Wait {
    /// Nothing, or only a core.
    Core,
    /// Another thread, through a lock or the like. A thread that cannot be told is taken for this.
    Thread,
    /// Time, or I/O.
    Other,
}

/// How the kernel should order a thread among others on its core. It does not change its share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    Ordinary,
    /// It gives way at once to any that wakes.
    Patient,
    /// It runs as soon as it wakes, ahead of an ordinary thread.
    Prompt,
    /// And ahead of a prompt one.
    Urgent,
}

/// A reading of a thread's CPU clock and the wall clock, or the difference of two.
#[derive(Clone, Copy, Default)]
pub(crate) struct Times {
    pub(crate) cpu: Nanos,
    pub(crate) wall: Nanos,
}

impl Times {
    pub(crate) fn since(self, earlier: Self) -> Self {
        Self {
            cpu: self.cpu.saturating_sub(earlier.cpu),
            wall: self.wall.saturating_sub(earlier.wall),
        }
    }
}

pub(crate) struct PollThread {
    pulses: Arc<Pulses>,
    kernel: kernel::Thread,
    pub(crate) simulated: Simulated,
    #[cfg(all(feature = "inspect", target_os = "linux", target_arch = "x86_64"))]
    pub(crate) clock: super::thread::ThreadClock,
}

/// Lets the thread that made it be suspended, until it is dropped.
pub(crate) struct Registration(#[allow(dead_code)] Option<kernel::Registration>);

impl PollThread {
    /// Whether its CPU time can be known.
    pub(crate) const IS_MEASURED: bool = cfg!(any(target_os = "linux", target_vendor = "apple"));

    /// Describes the calling thread.
    pub(crate) fn current(pulses: &Arc<Pulses>, is_preemptible: bool) -> (Arc<Self>, Registration) {
        let thread = Arc::new(Self {
            pulses: Arc::clone(pulses),
            kernel: kernel::Thread::current(pulses, is_preemptible),
            simulated: Simulated::new(),
            #[cfg(all(feature = "inspect", target_os = "linux", target_arch = "x86_64"))]
            clock: super::thread::ThreadClock::current(),
        });
        let registration = is_preemptible.then(|| kernel::Registration::new(&thread));
        (thread, Registration(registration))
    }

    fn is_simulated(&self) -> bool {
        self.pulses.clock.is_paused()
    }

    /// Its clocks at `now`. Where its CPU time is unknown, it is taken to be running all the time.
    pub(crate) fn read(&self, now: Nanos) -> Times {
        let cpu = match self.is_simulated() {
            true => self.simulated.used(),
            false => self.kernel.cpu_time().unwrap_or(now),
        };
        Times { cpu, wall: now }
    }

    pub(crate) fn waits_for(&self) -> Wait {
        match self.is_simulated() {
            true => Wait::Core,
            false => self.kernel.waits_for(),
        }
    }

    /// Gets ready to suspend it, or says why that cannot work.
    pub(crate) fn prepare(&self) -> Result<(), &'static str> {
        match self.is_simulated() {
            true => Ok(()),
            false => self.kernel.prepare(),
        }
    }

    /// For the thread itself, before polls that may be suspended.
    pub(crate) fn note_sleeps(&self) {
        self.kernel.note_sleeps();
    }

    /// Has it stop within a tick of running. If that `is_urgent` and it is waiting for a core, it
    /// stops at once. It may use a `share` of a core meanwhile.
    pub(crate) fn suspend(&self, is_urgent: bool, share: f64) {
        if !self.is_simulated() {
            self.kernel.suspend(is_urgent, share);
        }
    }

    /// Gives it the core, if it needs that to stop. While it waits the kernel owes it time, which
    /// would later come off other threads' promptness.
    pub(crate) fn let_stop(&self) {
        self.kernel.let_stop();
    }

    pub(crate) fn resume(&self) {
        self.kernel.resume();
    }

    /// Has the calling thread, which this must be, wait as if it had been suspended.
    pub(crate) fn wait_for_turn(&self) {
        let start = self.pulses.clock.now();
        self.kernel.wait_while_suspended(&self.pulses);
        super::excused::add(self.pulses.clock.now().saturating_sub(start));
    }

    /// Marks it as suspended, for a thread that is about to [wait](Self::wait_for_turn).
    pub(crate) fn hold(&self) {
        self.kernel.hold();
    }

    /// Lets it run until `time` even while it is suspended.
    pub(crate) fn lend_until(&self, time: Nanos) {
        self.kernel.lend_until(time);
    }

    /// If it is suspended, has it look now whether it may borrow time.
    pub(crate) fn rouse(&self) {
        self.kernel.rouse();
    }

    /// Lets it run its poll to the end, at shutdown.
    pub(crate) fn release(&self) {
        self.resume();
        self.simulated.release();
    }

    #[inline]
    pub(crate) fn set_standing(&self, standing: Standing) {
        if !self.is_simulated() {
            self.kernel.set_standing(standing);
        }
    }
}
