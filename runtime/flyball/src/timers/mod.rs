//! One worker's timers. Any thread may set and cancel them, and the worker fires them, or an idle
//! peer if it is late.

mod queue;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

use flyball_control::Nanos;
use queue::Queue;

use crate::sys::clock::Clock;
use crate::sys::mutex::Unstoppable;
use crate::sys::sync::{AtomicU64, SpinGuard, SpinLock};

/// Aligned so that no two workers' timers share a cache line.
#[repr(align(128))]
pub(crate) struct Timers {
    state: SpinLock<State>,
    /// No timer is due before this. Cancelling does not raise it, so a stream of timeouts that
    /// never fire rarely disturbs the worker. It is written under the lock.
    not_before: AtomicU64,
    pub(crate) clock: Arc<Clock>,
    /// Tells the worker of a timer that is earlier than it knew.
    notify: Box<dyn Fn() + Send + Sync>,
}

#[derive(Default)]
struct State {
    queue: Queue,
    closed: bool,
}

/// Names a timer that is set, until it is cancelled.
#[derive(Debug)]
pub(crate) struct TimerKey(u32);

/// The runtime has shut down, and no timer will fire.
#[derive(Debug)]
pub(crate) struct Closed;

impl Timers {
    pub(crate) fn new(clock: Arc<Clock>, notify: impl Fn() + Send + Sync + 'static) -> Self {
        Self {
            state: SpinLock::new(State::default()),
            not_before: AtomicU64::new(Nanos::MAX),
            clock,
            notify: Box::new(notify),
        }
    }

    #[inline]
    fn lock(&self) -> SpinGuard<'_, State> {
        self.state.try_lock().unwrap_or_else(|| self.state.lock())
    }

    #[inline]
    pub(crate) fn not_before(&self) -> Nanos {
        self.not_before.load(Relaxed)
    }

    /// Sets a timer. `by_owner` says that the caller is in a poll on this worker, which will
    /// look at its timers before it parks. It is asked after the timer is in, since the worker
    /// may change hands at any time.
    #[inline]
    pub(crate) fn set(
        &self,
        deadline: Nanos,
        waker: Waker,
        by_owner: impl FnOnce() -> bool,
    ) -> Result<TimerKey, Closed> {
        let mut state = self.lock();
        if state.closed {
            return Err(Closed);
        }
        let key = state.queue.insert(deadline, waker);
        if deadline < self.not_before() {
            let _unstoppable = Unstoppable::new();
            self.not_before.store(deadline, Relaxed);
            drop(state);
            if !by_owner() {
                (self.notify)();
            }
        }
        Ok(TimerKey(key))
    }

    /// Call between two owners. A timer that the old one is setting is then either seen by the
    /// new one, or raises the signal.
    pub(crate) fn change_owner(&self) {
        drop(self.lock());
    }

    /// Makes sure that a timer wakes `waker`. Returns `false` if it has fired.
    pub(crate) fn rewake(&self, key: &TimerKey, waker: &Waker) -> bool {
        match self.lock().queue.waker(key.0) {
            None => return false,
            Some(current) if current.will_wake(waker) => return true,
            Some(_) => {}
        }
        // Cloning and dropping a waker run user code, which may itself use a timer.
        let mut waker = waker.clone();
        let swapped = self
            .lock()
            .queue
            .waker(key.0)
            .map(|current| std::mem::swap(current, &mut waker));
        swapped.is_some()
    }

    /// Removes a timer, and returns its waker if it has not fired.
    #[inline]
    pub(crate) fn cancel(&self, key: TimerKey) -> Option<Waker> {
        self.lock().queue.remove(key.0)
    }

    /// Wakes the timers that are due, one at a time so that a waker that panics loses no other.
    pub(crate) fn fire(&self, now: Nanos) {
        while self.not_before() <= now {
            let mut state = self.lock();
            let waker = state.queue.pop(now);
            self.not_before
                .store(state.queue.earliest().unwrap_or(Nanos::MAX), Relaxed);
            drop(state);
            match waker {
                Some(waker) => waker.wake(),
                None => return,
            }
        }
    }

    /// The earliest deadline, exactly.
    pub(crate) fn earliest(&self) -> Option<Nanos> {
        self.lock().queue.earliest()
    }

    /// Frees the memory that a burst has left, and returns whether much is still kept.
    pub(crate) fn shrink(&self) -> bool {
        self.lock().queue.shrink()
    }

    /// Refuses new timers, and returns the waker of one that is left, to find that out.
    pub(crate) fn close_one(&self) -> Option<Waker> {
        let mut state = self.lock();
        state.closed = true;
        state.queue.pop(Nanos::MAX)
    }
}
