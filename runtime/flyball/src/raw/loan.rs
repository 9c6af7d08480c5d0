//! The right to run one poll, apart from the task's place in a scheduler.
//!
//! A worker keeps the [`Lent`] task while its thread polls through the [`Loan`]. If the poll runs
//! long, another thread can then [detach](Lent::detach) the task, charge it and queue it. Until the
//! poll's [`Receipt`] is taken back, the task cannot be polled, put to sleep, cancelled or freed.

use std::ops::Deref;
use std::ptr::NonNull;
use std::task::Context;

use super::cell::Header;
use super::current::Scope;
use super::{Id, Polled, Runnable, waker};

/// A task whose future is out on loan. It gives no mutable access to its `Runnable`.
pub(crate) struct Lent(Runnable);

/// Sole access to a task's future, for one poll on this thread.
#[must_use]
pub(crate) struct Loan {
    header: NonNull<Header>,
    is_cancelled: bool,
}

/// Proof that a loan has ended.
#[must_use]
pub(crate) struct Receipt {
    header: NonNull<Header>,
    polled: Polled,
}

// SAFETY: it reaches only the state word.
unsafe impl Send for Receipt {}

impl Receipt {
    #[inline]
    pub(crate) fn has_yielded(&self) -> bool {
        self.polled == Polled::Yielded
    }
}

impl Runnable {
    /// Begins a poll, or gives the task back if it is detached from an earlier one.
    #[inline]
    pub(crate) fn lend(mut self) -> Result<(Lent, Loan), Self> {
        match Loan::begin(&mut self) {
            Some(loan) => Ok((Lent(self), loan)),
            None => Err(self),
        }
    }

    /// Ends the poll that the task was detached from.
    pub(crate) fn take_back(&mut self, receipt: Receipt) -> Polled {
        assert!(receipt.header == self.0, "a receipt is for one task");
        self.header().state.reattach_poll();
        receipt.polled
    }
}

impl Lent {
    #[inline]
    pub(crate) fn is_for(&self, receipt: &Receipt) -> bool {
        receipt.header == self.0.0
    }

    #[inline]
    pub(crate) fn take_back(self, receipt: Receipt) -> (Runnable, Polled) {
        assert!(self.is_for(&receipt), "a receipt is for one task");
        (self.0, receipt.polled)
    }

    /// Lets the task be queued while its poll goes on.
    pub(crate) fn detach(self) -> Runnable {
        self.0.header().state.detach_poll();
        self.0
    }
}

impl Deref for Lent {
    type Target = Runnable;

    #[inline]
    fn deref(&self) -> &Runnable {
        &self.0
    }
}

impl Loan {
    /// The caller keeps `task` from any other use until the loan has ended.
    #[inline]
    pub(super) fn begin(task: &mut Runnable) -> Option<Self> {
        Some(Self {
            is_cancelled: task.header().state.begin_poll()?,
            header: task.0,
        })
    }

    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: the `Runnable` holds a reference, which it cannot give up during the loan.
        unsafe { self.header.as_ref() }
    }

    #[inline]
    pub(crate) fn task(&self) -> Id {
        self.header().info.id
    }

    /// Polls the future, or drops it if the task was aborted. Panics are caught.
    #[inline(always)]
    pub(crate) fn poll(self, scope: &Scope) -> Receipt {
        #[cfg(tokio_unstable)]
        if let Some(probe) = self.header().info.probe() {
            let mut receipt = None;
            probe.around_poll(&self.header().info, &mut || {
                receipt.insert(self.advance(scope)).polled == Polled::Complete
            });
            return receipt.expect("a probe polls once");
        }
        self.advance(scope)
    }

    #[inline(always)]
    fn advance(&self, scope: &Scope) -> Receipt {
        self.with_waker(scope, Some(self.task()), |cx| {
            // SAFETY: the loan gives the sole access that `advance` requires.
            unsafe {
                (self.header().vtable.advance)(self.header, (!self.is_cancelled).then_some(cx))
            }
        })
    }

    /// Lends the task's waker to other work, which `poll` does. When that returns `true`, the task
    /// is cancelled. This is how a `block_on` or a blocking job takes turns among tasks.
    pub(crate) fn poll_as_proxy(
        self,
        scope: &Scope,
        poll: impl FnOnce(&mut Context<'_>) -> bool,
    ) -> Receipt {
        let receipt = self.with_waker(scope, scope.outer_id(), poll);
        if receipt.polled == Polled::Complete {
            self.drop_future();
        }
        receipt
    }

    #[inline(always)]
    fn with_waker(
        &self,
        scope: &Scope,
        id: Option<Id>,
        poll: impl FnOnce(&mut Context<'_>) -> bool,
    ) -> Receipt {
        scope.begin_poll(id, self.header.as_ptr().expose_provenance());
        // SAFETY: the loan outlives the waker.
        let waker = unsafe { waker::borrowed(self.header) };
        let polled = match (poll(&mut Context::from_waker(&waker)), scope.end_poll()) {
            (true, _) => Polled::Complete,
            (false, true) => Polled::Yielded,
            (false, false) => Polled::Blocked,
        };
        Receipt {
            header: self.header,
            polled,
        }
    }

    pub(super) fn drop_future(self) {
        let _scope = Scope::task(Some(self.task()), self.header.as_ptr().expose_provenance());
        let header = self.header();
        assert!(!header.state.is_complete(), "a task is complete only once");
        // SAFETY: as in `advance`.
        let cancel = || unsafe { (header.vtable.advance)(self.header, None) };
        #[cfg(tokio_unstable)]
        if let Some(probe) = header.info.probe() {
            return probe.around_cancel(&header.info, &mut { cancel });
        }
        cancel();
    }
}

impl Receipt {
    #[inline]
    pub(super) fn polled(self) -> Polled {
        self.polled
    }

    /// Lets a scheduler that has the detached task see that the poll is over.
    pub(crate) fn announce(&self) {
        // SAFETY: the task is not freed until this receipt is taken back.
        unsafe { self.header.as_ref() }.state.note_return();
    }
}
