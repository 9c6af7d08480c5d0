//! Ends a park, with a system call only if another thread is really waiting.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::task::Waker;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use real_tokio::runtime::Handle;

use super::libraries::have_tasks;

const QUIET: u8 = 0;
const RUNG: u8 = 1;
const WAITING_IN_TOKIO: u8 = 2;
const WAITING_ON_CONDVAR: u8 = 3;

/// A flag that any thread may raise and one thread at a time waits for.
#[derive(Default)]
pub(super) struct Doorbell {
    state: AtomicU8,
    /// Tokio gives every `block_on` of a current-thread runtime the same waker.
    tokio_waker: OnceLock<Waker>,
    rings_for_libraries: AtomicBool,
    lock: Mutex<()>,
    condvar: Condvar,
}

impl Doorbell {
    /// Ends the current wait, or the next one.
    pub(super) fn ring(&self) {
        match self.state.swap(RUNG, AcqRel) {
            WAITING_IN_TOKIO => {
                if let Some(waker) = self.tokio_waker.get() {
                    waker.wake_by_ref();
                }
            }
            WAITING_ON_CONDVAR => {
                // The waiter holds the lock until it is asleep.
                drop(self.lock.lock());
                self.condvar.notify_one();
            }
            _ => {}
        }
    }

    /// Chooses whether the bell rings when tokio wakes up while libraries have tasks.
    pub(super) fn ring_for_libraries(&self, ring: bool) {
        self.rings_for_libraries.store(ring, Relaxed);
    }

    /// Tokio's `on_thread_unpark` hook.
    pub(super) fn tokio_woke(&self) {
        if self.rings_for_libraries.load(Relaxed) && have_tasks(&Handle::current().metrics()) {
            self.ring();
        }
    }

    /// Whether the bell has rung. If not, the next ring wakes `waker`.
    pub(super) fn has_rung(&self, waker: &Waker) -> bool {
        self.tokio_waker.get_or_init(|| waker.clone());
        !self.begin_wait(WAITING_IN_TOKIO)
    }

    /// Blocks the thread until a ring, or for `timeout`.
    pub(super) fn wait(&self, timeout: Duration) {
        let mut lock = self.lock.lock();
        if self.begin_wait(WAITING_ON_CONDVAR) {
            self.condvar.wait_for(&mut lock, timeout);
        }
    }

    /// Ends a wait, and says whether the bell rang.
    pub(super) fn reset(&self) -> bool {
        self.state.swap(QUIET, AcqRel) == RUNG
    }

    fn begin_wait(&self, how: u8) -> bool {
        self.state.compare_exchange(QUIET, how, AcqRel, Acquire) != Err(RUNG)
    }
}
