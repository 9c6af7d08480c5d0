//! Gets a thread's attention: at its next poll if it is busy, or by waking it if it is parked.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::task::Wake;
use std::time::Duration;

use super::sync::{AtomicU8, Condvar, Mutex};
use crate::sys::mutex::Unstoppable;

const BUSY: u8 = 0;
const RAISED: u8 = 1;
const PARKED: u8 = 2;
const PARKED_IN_DRIVER: u8 = 3;

/// Ends a wait in the driver.
pub(crate) type Unpark = Box<dyn Fn() + Send + Sync>;

/// Its worker reads it after every poll, so it shares no cache line.
#[repr(align(128))]
pub(crate) struct Signal {
    state: AtomicU8,
    lock: Mutex<()>,
    condvar: Condvar,
    unpark: Option<Unpark>,
}

impl Signal {
    pub(crate) fn new(unpark: Option<Unpark>) -> Self {
        Self {
            state: AtomicU8::new(BUSY),
            lock: Mutex::new(()),
            condvar: Condvar::default(),
            unpark,
        }
    }

    /// Raises the signal, and returns whether that woke the thread.
    pub(crate) fn raise(&self) -> bool {
        let _unstoppable = Unstoppable::new();
        match self.state.swap(RAISED, SeqCst) {
            PARKED => {
                // The thread holds the lock from its change of state until it waits.
                drop(self.lock.lock());
                self.condvar.notify_one();
            }
            PARKED_IN_DRIVER => self.unpark.iter().for_each(|unpark| unpark()),
            _ => return false,
        }
        true
    }

    /// A hint for the poll path, which orders nothing.
    #[inline]
    pub(crate) fn is_raised(&self) -> bool {
        self.state.load(Relaxed) == RAISED
    }

    pub(crate) fn is_parked(&self) -> bool {
        matches!(self.state.load(SeqCst), PARKED | PARKED_IN_DRIVER)
    }

    /// Lowers the signal, and returns whether it was raised. What its raisers wrote before is
    /// then visible.
    pub(crate) fn lower(&self) -> bool {
        self.state.swap(BUSY, SeqCst) == RAISED
    }

    /// Waits until the signal is raised or `timeout` has passed, or less. It stays raised.
    pub(crate) fn park(&self, timeout: Option<Duration>) {
        let guard = self.lock.lock();
        if self.change(BUSY, PARKED) {
            drop(self.condvar.wait(guard, timeout));
            self.change(PARKED, BUSY);
        }
    }

    /// As `park`, but waits in `park`, which the driver's `unpark` must end.
    pub(crate) fn park_in(&self, park: impl FnOnce()) {
        struct Leave<'a>(&'a Signal);

        impl Drop for Leave<'_> {
            fn drop(&mut self) {
                self.0.change(PARKED_IN_DRIVER, BUSY);
            }
        }

        if self.change(BUSY, PARKED_IN_DRIVER) {
            // A waker that the driver calls may panic.
            let _leave = Leave(self);
            park();
        }
    }

    fn change(&self, from: u8, to: u8) -> bool {
        self.state
            .compare_exchange(from, to, SeqCst, SeqCst)
            .is_ok()
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.raise();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.raise();
    }
}
