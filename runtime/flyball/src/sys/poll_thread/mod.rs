//! A thread that polls, as the other threads see it: they can read its CPU time, suspend it and
//! resume it.
//!
//! On the real clock a signal makes it wait in its handler. On the virtual clock it waits in
//! `time::consume`.

#[cfg(all(target_os = "linux", not(flyball_loom)))]
#[path = "linux.rs"]
mod kernel;
#[cfg(any(not(target_os = "linux"), flyball_loom))]
#[path = "portable.rs"]
mod kernel;
mod pulses;
mod simulated;

use std::sync::Arc;

use flyball_control::Nanos;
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

pub(crate) struct PollThread {
    pulses: Arc<Pulses>,
    kernel: kernel::Thread,
    pub(crate) simulated: Simulated,
}

/// Lets the thread that made it be suspended, until it is dropped.
pub(crate) struct Registration(#[allow(dead_code)] Option<kernel::Registration>);

impl PollThread {
    /// Describes the calling thread.
    pub(crate) fn current(pulses: &Arc<Pulses>, is_preemptible: bool) -> (Arc<Self>, Registration) {
        let thread = Arc::new(Self {
            pulses: Arc::clone(pulses),
            kernel: kernel::Thread::current(is_preemptible),
            simulated: Simulated::new(),
        });
        let registration = is_preemptible.then(|| kernel::Registration::new(&thread));
        (thread, Registration(registration))
    }

    fn is_simulated(&self) -> bool {
        self.pulses.clock.is_paused()
    }

    /// Its CPU time. Where that is unknown, it is taken to be running all the time.
    pub(crate) fn cpu_time(&self) -> Nanos {
        if self.is_simulated() {
            return self.simulated.used();
        }
        (self.kernel.cpu_time()).unwrap_or_else(|| self.pulses.clock.now())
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

    /// Has it stop soon. With `may_interrupt`, it need not run first if it is waiting for a core.
    pub(crate) fn suspend(&self, may_interrupt: bool) {
        if !self.is_simulated() {
            self.kernel.suspend(may_interrupt);
        }
    }

    pub(crate) fn resume(&self) {
        self.kernel.resume();
    }

    /// Has the calling thread, which this must be, wait as if it had been suspended.
    pub(crate) fn wait_for_turn(&self) {
        self.kernel.wait_while_suspended(&self.pulses);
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

    /// Asks the kernel to run it as soon as it wakes, ahead of a thread that computes, or stops
    /// asking.
    pub(crate) fn set_prompt(&self, is_prompt: bool) {
        if !self.is_simulated() {
            self.kernel.set_prompt(is_prompt);
        }
    }
}
