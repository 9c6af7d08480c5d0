//! The poll that this thread is in.

use std::cell::Cell;
use std::task::{Context, Poll};

use super::Id;
use crate::sync::local;

/// How many ready results Flyball's own futures give in one poll before they make it yield.
/// It is tokio's number, so that programs behave alike.
const READY_RESULTS: u8 = 128;

#[derive(Clone, Copy)]
struct Current {
    /// The task, if its id is visible to the code that runs.
    id: Option<Id>,
    /// The address of the task whose waker this poll was given, or zero.
    address: usize,
    /// Whether that task has woken itself. This saves a yield any atomic operation.
    woken: bool,
    /// `None` for no bound.
    ready_results: Option<u8>,
}

struct Cells {
    id: Cell<Option<Id>>,
    address: Cell<usize>,
    woken: Cell<bool>,
    ready_results: Cell<Option<u8>>,
}

local! {
    static CURRENT: Cells = Cells {
        id: Cell::new(None),
        address: Cell::new(0),
        woken: Cell::new(false),
        ready_results: Cell::new(None),
    };
}

#[inline(always)]
fn replace(new: Current) -> Current {
    CURRENT.with(|cells| Current {
        id: cells.id.replace(new.id),
        address: cells.address.replace(new.address),
        woken: cells.woken.replace(new.woken),
        ready_results: cells.ready_results.replace(new.ready_results),
    })
}

/// Marks the thread as inside a poll until it is dropped. Polls may nest.
pub(crate) struct Scope(Current);

impl Scope {
    #[inline(always)]
    pub(super) fn task(id: Option<Id>, address: usize) -> Self {
        Self(replace(Current {
            id,
            address,
            woken: false,
            ready_results: Some(READY_RESULTS),
        }))
    }

    /// For the future of a `block_on`, which is no task.
    pub(crate) fn root() -> Self {
        Self::task(id(), 0)
    }

    #[inline(always)]
    pub(super) fn woke_itself(&self) -> bool {
        CURRENT.with(|cells| cells.woken.get())
    }
}

impl Drop for Scope {
    #[inline(always)]
    fn drop(&mut self) {
        replace(self.0);
    }
}

/// The task that is being polled or dropped.
#[inline]
pub(crate) fn id() -> Option<Id> {
    CURRENT.with(|cells| cells.id.get())
}

/// Notes a wake if it is for the task that is being polled, and returns whether it was.
#[inline(always)]
pub(super) fn absorb_wake(address: usize) -> bool {
    CURRENT.with(|cells| {
        let is_current = cells.address.get() == address;
        if is_current {
            cells.woken.set(true);
        }
        is_current
    })
}

/// Call before giving a ready result. After too many in one poll, it makes the task yield.
#[inline]
pub(crate) fn cooperate(cx: &Context<'_>) -> Poll<()> {
    let left = CURRENT.with(|cells| {
        cells
            .ready_results
            .replace(cells.ready_results.get().map(|left| left.saturating_sub(1)))
    });
    if left == Some(0) {
        cx.waker().wake_by_ref();
        return Poll::Pending;
    }
    Poll::Ready(())
}

/// Runs `body` with no bound on ready results.
pub(crate) fn without_bound<R>(body: impl FnOnce() -> R) -> R {
    struct Restore(Option<u8>);

    impl Drop for Restore {
        fn drop(&mut self) {
            CURRENT.with(|cells| cells.ready_results.set(self.0));
        }
    }

    let _restore = Restore(CURRENT.with(|cells| cells.ready_results.take()));
    body()
}
