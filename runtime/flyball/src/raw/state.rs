//! A task's state word: its flags and its reference count.
//!
//! ```text
//!            notify, cancel                complete
//!   asleep ------------------> ACTIVE ------------------> COMPLETE
//!          <------------------  |  ^
//!                sleep          |  | begin_poll
//!               notify, cancel  v  |
//!                           ACTIVE + NOTIFIED
//! ```
//!
//! `ACTIVE` covers both queued and running, so a task that yields changes nothing here.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use crate::sys::sync::AtomicUsize;

/// A `Runnable` exists. It stays set after completion, so that no wake makes another.
const ACTIVE: usize = 1;
/// A wake came while `ACTIVE`, and no poll has begun since.
const NOTIFIED: usize = 1 << 1;
const CANCELLED: usize = 1 << 2;
const COMPLETE: usize = 1 << 3;
/// The `Join` handle exists.
const HANDLE: usize = 1 << 4;
/// The `joiner` field holds a waker for the completing thread to take.
const JOINER: usize = 1 << 5;
/// The `Runnable` has been detached from its poll, and has not taken the receipt back.
const DETACHED: usize = 1 << 6;
/// That poll has not returned.
const UNDER_WAY: usize = 1 << 7;
/// It has called `admit`.
const HAS_ASKED: usize = 1 << 8;
const REFERENCE: usize = 1 << 9;

/// The `Runnable`, the `Join` and one `TaskRef`.
const INITIAL_REFERENCES: usize = 3;

pub(super) struct State(AtomicUsize);

/// What a wake obliges its caller to do.
#[derive(PartialEq, Eq)]
pub(super) enum Duty {
    Nothing,
    Schedule,
    Free,
}

/// Who cares about a task's completion.
pub(super) struct Audience {
    pub(super) handle: bool,
    pub(super) joiner: bool,
}

/// What is left to do once the `Join` has given up the output.
pub(super) enum Detached {
    /// Nothing: its reference is gone too.
    Released,
    /// It still has its reference and owns the `joiner` field.
    WithJoiner,
    /// It still has its reference and owns the output.
    WithOutput,
}

impl State {
    #[inline]
    pub(super) fn new() -> Self {
        Self(AtomicUsize::new(
            ACTIVE | HANDLE | (INITIAL_REFERENCES * REFERENCE),
        ))
    }

    #[inline]
    fn update(&self, change: impl FnMut(usize) -> Option<usize>) -> Result<usize, usize> {
        self.0.fetch_update(AcqRel, Acquire, change)
    }

    /// Sets `flags`, drops `references`, and makes sure that a poll follows.
    ///
    /// It writes even when nothing changes, since that publishes the waker's earlier writes.
    #[inline]
    fn rouse(&self, flags: usize, references: usize) -> Duty {
        let (Ok(before) | Err(before)) = self.update(|state| {
            let mark = if state & ACTIVE == 0 {
                ACTIVE
            } else {
                NOTIFIED
            };
            Some((state | flags | mark) - references * REFERENCE)
        });
        if before & ACTIVE == 0 {
            Duty::Schedule
        } else if before / REFERENCE == references {
            Duty::Free
        } else {
            Duty::Nothing
        }
    }

    #[inline]
    pub(super) fn notify(&self) -> Duty {
        self.rouse(0, 0)
    }

    #[inline]
    pub(super) fn notify_and_release(&self) -> Duty {
        self.rouse(0, 1)
    }

    pub(super) fn cancel(&self) -> Duty {
        self.rouse(CANCELLED, 0)
    }

    /// Consumes the wakes so far, and returns whether the task is cancelled. Does nothing if it is
    /// detached.
    #[inline]
    pub(super) fn begin_poll(&self) -> Option<bool> {
        let mut state = self.0.load(Acquire);
        if state & DETACHED != 0 {
            return None;
        }
        if state & NOTIFIED != 0 {
            state = self.0.fetch_and(!NOTIFIED, AcqRel);
        }
        Some(state & CANCELLED != 0)
    }

    pub(super) fn detach_poll(&self) {
        self.0.fetch_or(DETACHED | UNDER_WAY, AcqRel);
    }

    pub(super) fn note_return(&self) {
        self.0.fetch_and(!UNDER_WAY, AcqRel);
    }

    pub(super) fn reattach_poll(&self) {
        self.0.fetch_and(!(DETACHED | UNDER_WAY), AcqRel);
    }

    #[inline]
    pub(super) fn is_detached(&self) -> bool {
        self.0.load(Relaxed) & DETACHED != 0
    }

    pub(super) fn note_admission_request(&self) {
        if !self.has_asked_for_admission() {
            self.0.fetch_or(HAS_ASKED, Relaxed);
        }
    }

    pub(super) fn has_asked_for_admission(&self) -> bool {
        self.0.load(Relaxed) & HAS_ASKED != 0
    }

    pub(super) fn is_cancelled(&self) -> bool {
        self.0.load(Relaxed) & CANCELLED != 0
    }

    /// Whether its next turn runs no poll: it is cancelled, or its detached poll has returned.
    pub(super) fn is_ending(&self) -> bool {
        let state = self.0.load(Acquire);
        state & UNDER_WAY == 0 && state & (CANCELLED | DETACHED) != 0
    }

    /// Gives up the `Runnable`, unless a wake has come since the poll began.
    #[inline]
    pub(super) fn sleep(&self) -> bool {
        self.update(|state| (state & (NOTIFIED | DETACHED) == 0).then_some(state & !ACTIVE))
            .is_ok()
    }

    #[inline]
    pub(super) fn complete(&self) -> Audience {
        // Adding a flag that is known to be clear is one instruction, where `fetch_or` is a loop.
        let before = self.0.fetch_add(COMPLETE, AcqRel);
        Audience {
            handle: before & HANDLE != 0,
            joiner: before & JOINER != 0,
        }
    }

    #[inline]
    pub(super) fn is_complete(&self) -> bool {
        self.0.load(Acquire) & COMPLETE != 0
    }

    pub(super) fn is_active(&self) -> bool {
        self.0.load(Relaxed) & ACTIVE != 0
    }

    /// Takes the `joiner` field for the handle. Fails if the task is complete.
    #[inline]
    pub(super) fn claim_joiner(&self) -> bool {
        match self
            .update(|state| (state & (COMPLETE | JOINER) == JOINER).then_some(state & !JOINER))
        {
            Ok(_) => true,
            Err(state) => state & COMPLETE == 0,
        }
    }

    /// Passes the `joiner` field to the completing thread. Fails if the task is complete.
    #[inline]
    pub(super) fn publish_joiner(&self) -> bool {
        self.update(|state| (state & COMPLETE == 0).then_some(state | JOINER))
            .is_ok()
    }

    #[inline]
    pub(super) fn detach(&self) -> Detached {
        let change = |state| match state & (COMPLETE | JOINER) {
            0 => Some((state & !HANDLE) - REFERENCE),
            JOINER => Some(state & !(HANDLE | JOINER)),
            _ => None,
        };
        match self.update(change) {
            Ok(before) if before & JOINER == 0 => Detached::Released,
            Ok(_) => Detached::WithJoiner,
            Err(_) => Detached::WithOutput,
        }
    }

    #[inline]
    pub(super) fn acquire(&self) {
        // As with `Arc`, only leaked references can get here, and wrapping would be unsound.
        if self.0.fetch_add(REFERENCE, Relaxed) > isize::MAX as usize {
            std::process::abort();
        }
    }

    /// Drops `references`, and returns whether they were the last.
    #[inline]
    pub(super) fn release(&self, references: usize) -> bool {
        // The holder of the last references races with nobody, and need not write.
        self.0.load(Acquire) / REFERENCE == references
            || self.0.fetch_sub(references * REFERENCE, AcqRel) / REFERENCE == references
    }
}
