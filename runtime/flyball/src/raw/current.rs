//! The poll that this thread is in.

use std::cell::Cell;
use std::task::{Context, Poll};

use super::Id;
use super::cell::Header;
use crate::driver::{CoopBudget, call_through};
use crate::sys::sync::local;

/// How many ready results Flyball's own futures give in one poll before they make it yield.
/// It is tokio's number, so that programs behave alike. A driver's budget takes its place.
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
    /// It outlasts polls, so a [`Scope`] leaves it alone.
    drivers_budget: Cell<Option<&'static dyn CoopBudget>>,
}

local! {
    static CURRENT: Cells = Cells {
        id: Cell::new(None),
        address: Cell::new(0),
        woken: Cell::new(false),
        ready_results: Cell::new(None),
        drivers_budget: Cell::new(None),
    };
}

#[inline]
fn replace(new: Current) -> Current {
    CURRENT.with(|cells| Current {
        id: cells.id.replace(new.id),
        address: cells.address.replace(new.address),
        woken: cells.woken.replace(new.woken),
        ready_results: cells.ready_results.replace(new.ready_results),
    })
}

/// Puts back the poll that the thread was in when it is dropped. Polls may nest.
pub(crate) struct Scope(Current);

impl Scope {
    /// For any number of polls, one after the other.
    #[inline]
    pub(crate) fn save() -> Self {
        Self(replace(Current {
            id: None,
            address: 0,
            woken: false,
            ready_results: None,
        }))
    }

    /// Marks the thread as inside one poll.
    #[inline]
    pub(super) fn task(id: Option<Id>, address: usize) -> Self {
        let scope = Self::save();
        scope.begin_poll(id, address);
        scope
    }

    /// For the future of a `block_on`, which is no task.
    pub(crate) fn root() -> Self {
        Self::task(id(), 0)
    }

    #[inline]
    pub(super) fn begin_poll(&self, id: Option<Id>, address: usize) {
        replace(Current {
            id,
            address,
            woken: false,
            ready_results: Some(READY_RESULTS),
        });
    }

    /// Returns whether the task has woken itself.
    #[inline]
    pub(super) fn end_poll(&self) -> bool {
        CURRENT.with(|cells| {
            cells.id.set(None);
            cells.address.set(0);
            cells.woken.get()
        })
    }

    /// The task inside which the polls run, if any.
    pub(super) fn outer_id(&self) -> Option<Id> {
        self.0.id
    }
}

impl Drop for Scope {
    #[inline]
    fn drop(&mut self) {
        replace(self.0);
    }
}

/// The task that is being polled or dropped.
#[inline]
pub(crate) fn id() -> Option<Id> {
    CURRENT.with(|cells| cells.id.get())
}

/// Marks the task that is being polled as one that calls `admit`, and returns whether there is one.
pub(crate) fn note_admission_request() -> bool {
    let address = CURRENT.with(|cells| cells.address.get());
    // SAFETY: the address is zero, or that of a header which a loan on this thread keeps alive.
    let header = unsafe { std::ptr::with_exposed_provenance::<Header>(address).as_ref() };
    (header.inspect(|header| header.state.note_admission_request())).is_some()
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

/// Restores the driver's budget that the thread drew on before.
pub(crate) struct SharedBudget(Option<&'static dyn CoopBudget>);

/// Has this thread draw on `budget`, or with `None` on Flyball's own count.
pub(crate) fn share_budget(budget: Option<&'static dyn CoopBudget>) -> SharedBudget {
    SharedBudget(CURRENT.with(|cells| cells.drivers_budget.replace(budget)))
}

impl Drop for SharedBudget {
    fn drop(&mut self) {
        CURRENT.with(|cells| cells.drivers_budget.set(self.0));
    }
}

#[inline]
pub(crate) fn drivers_budget() -> Option<&'static dyn CoopBudget> {
    CURRENT.with(|cells| cells.drivers_budget.get())
}

/// Whether [`cooperate`] would let a ready result through.
#[inline]
pub(crate) fn has_budget() -> bool {
    match drivers_budget() {
        Some(budget) => budget.has_remaining(),
        None => CURRENT.with(|cells| cells.ready_results.get()) != Some(0),
    }
}

/// Call before giving a ready result. After too many in one poll, it makes the task yield.
#[inline]
pub(crate) fn cooperate(cx: &mut Context<'_>) -> Poll<()> {
    if let Some(budget) = drivers_budget() {
        return budget.spend(cx);
    }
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
    match drivers_budget() {
        Some(budget) => call_through(|body| budget.lift(body), body),
        None => body(),
    }
}
