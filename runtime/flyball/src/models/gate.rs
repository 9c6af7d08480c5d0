//! Something for a task or a thread to wait for.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, Waker};

use crate::sys::signal::Signal;
use crate::sys::sync::AtomicBool;

/// A flag that orders nothing, so only the wake can make its opening visible to the task.
#[derive(Clone)]
pub(super) struct Gate {
    is_open: Arc<AtomicBool>,
    /// Loom cannot see this lock.
    waker: Arc<parking_lot::Mutex<Option<Waker>>>,
}

impl Gate {
    pub(super) fn new() -> Self {
        Self {
            is_open: Arc::new(AtomicBool::new(false)),
            waker: Arc::default(),
        }
    }

    /// Leaves the task's waker at the gate.
    pub(super) async fn register(&self) {
        let waker = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
        *self.waker.lock() = Some(waker);
    }

    /// Waits, in a task that has registered.
    pub(super) async fn opened(&self) {
        poll_fn(|_| match self.is_open.load(Relaxed) {
            true => Poll::Ready(()),
            false => Poll::Pending,
        })
        .await;
    }

    /// Registers, and waits.
    pub(super) fn pass(&self) -> impl Future<Output = ()> + use<> {
        let gate = self.clone();
        async move {
            gate.register().await;
            gate.opened().await;
        }
    }

    /// Opens the gate, and wakes the task, which must have registered.
    pub(super) fn open(&self) {
        self.is_open.store(true, Relaxed);
        let waker = self.waker.lock().take();
        waker.expect("a task waits at the gate").wake();
    }
}

/// Something for a thread to wait for, without telling the runtime.
#[derive(Clone)]
pub(super) struct Latch(Arc<Signal>);

impl Latch {
    pub(super) fn new() -> Self {
        Self(Arc::new(Signal::new(None)))
    }

    pub(super) fn open(&self) {
        self.0.raise();
    }

    pub(super) fn wait(&self) {
        self.0.park(None);
    }
}
