//! The right to poll a task.

use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};

use flyball_control::scheduler::{Account, Accounted, Reservation, Task};
use flyball_control::{Job, Pace, Process};

use super::cell::{Header, MISPLACED, Owned, release};
use super::current::Scope;
use super::info::Times;
use super::{Home, Info, Loan, TaskRef};

/// Where a runtime lists a task. It is packed to share a word with the task's worker.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C, packed(2))]
pub(crate) struct Placement {
    /// The worker whose registry lists it, and its key there.
    pub(crate) registry: u16,
    pub(crate) key: u32,
}

/// A task that is ready to be polled. Dropping one leaks the task.
#[must_use]
pub(crate) struct Runnable(pub(super) NonNull<Header>);

// SAFETY: the future is touched only by polling and cancelling, and `allocate_local` obliges its
// caller to keep those on the right thread.
unsafe impl Send for Runnable {}

/// The result of a poll. The task comes with it, since its time is still to be charged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Polled {
    /// It woke itself.
    Yielded,
    /// It is waiting, though another thread may have woken it already.
    Blocked,
    /// It is complete, and must go to [`Runnable::finish`].
    Complete,
}

/// The last trace of a complete task in its scheduler.
pub(crate) struct Finished(TaskRef);

impl Runnable {
    #[inline]
    pub(super) fn header(&self) -> &Header {
        // SAFETY: a `Runnable` holds a reference.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    fn owned(&mut self) -> &mut Owned {
        // SAFETY: these fields belong to the one `Runnable`, which is borrowed mutably.
        self.header().owned.with_mut(|owned| unsafe { &mut *owned })
    }

    #[inline]
    pub(crate) fn info(&self) -> &Info {
        &self.header().info
    }

    #[inline]
    pub(crate) fn future(&self) -> super::FutureType {
        self.header().vtable.future
    }

    pub(crate) fn reference(&self) -> TaskRef {
        self.header().state.acquire();
        TaskRef(self.0)
    }

    /// Whether a poll of it has begun, and its receipt has not been taken back.
    #[inline]
    pub(crate) fn is_detached(&self) -> bool {
        self.header().state.is_detached()
    }

    pub(crate) fn has_asked_for_admission(&self) -> bool {
        self.header().state.has_asked_for_admission()
    }

    #[inline]
    pub(crate) fn times(&self) -> &Times {
        &self.header().times
    }

    #[inline]
    pub(crate) fn placement(&mut self) -> &mut Placement {
        // SAFETY: this field belongs to the one `Runnable`, which is borrowed mutably.
        (self.header().placement).with_mut(|placement| unsafe { &mut *placement })
    }

    /// Whether this worker is its home, and it is not misplaced.
    #[inline]
    pub(crate) fn is_settled_on(&self, worker: usize) -> bool {
        usize::from(self.header().worker.load(Relaxed)) == worker
    }

    #[inline]
    pub(crate) fn settle_on(&mut self, worker: usize) {
        self.header().worker.store(worker as u16, Relaxed);
    }

    /// As [`settle_on`](Self::settle_on), but returns whether the task was misplaced.
    pub(crate) fn resettle_on(&mut self, worker: usize) -> bool {
        self.header().worker.swap(worker as u16, AcqRel) == MISPLACED
    }

    /// Whether the rules may now give it another group.
    #[inline]
    pub(crate) fn is_misplaced(&self) -> bool {
        self.header().worker.load(Relaxed) == MISPLACED
    }

    /// Says where wakes send the task.
    #[inline]
    pub(crate) fn set_home(&mut self, home: Arc<Home>) {
        self.owned().home = Some(home);
    }

    #[inline]
    pub(crate) fn has_home(&mut self) -> bool {
        self.owned().home.is_some()
    }

    #[inline]
    pub(super) fn home(&mut self) -> &Arc<Home> {
        (self.owned().home.as_ref()).expect("a task has a home before it sleeps")
    }

    /// Polls the future, or drops it if the task was aborted. Panics are caught.
    #[inline(always)]
    pub(crate) fn poll(&mut self) -> Polled {
        let loan = Loan::begin(self).expect("only a worker detaches a poll");
        loan.poll(&Scope::save()).polled()
    }

    /// Drops the future without polling it. Its handle resolves as cancelled.
    pub(crate) fn cancel(mut self) {
        let loan = Loan::begin(&mut self).expect("a detached poll is waited for");
        loan.drop_future();
        self.finish();
    }

    /// Lets a blocked task sleep until its next wake, or gives it back if that has come already.
    #[inline]
    pub(crate) fn sleep(self) -> Option<Self> {
        if self.header().state.sleep() {
            None
        } else {
            Some(self)
        }
    }

    /// Gives up a task that is complete.
    #[inline]
    pub(crate) fn finish(mut self) -> Finished {
        // Freeing a live future could drop it on the wrong thread.
        assert!(
            self.header().state.is_complete() && !self.is_detached(),
            "only a complete task is finished"
        );
        // Wakers may outlive the runtime, and should not keep its memory.
        self.owned().home = None;
        Finished(TaskRef(self.0))
    }
}

impl Finished {
    /// Drops this and the registry's reference in one step.
    #[inline]
    pub(crate) fn release_with(self, registered: TaskRef) {
        if self.0.0 == registered.0 {
            let header = registered.0;
            std::mem::forget((self, registered));
            // SAFETY: both references were ours, and both are forgotten.
            unsafe { release(header, 2) }
        }
    }
}

impl Process for Runnable {
    #[inline]
    fn id(&self) -> u64 {
        self.info().id.get()
    }

    #[inline]
    fn weight(&self) -> f64 {
        f64::from(self.info().weight)
    }

    #[inline]
    fn job(&self) -> Option<Job> {
        self.reservation(|reservation| reservation.job())
    }

    #[cfg(target_arch = "x86_64")]
    #[inline]
    fn prefetch(&self) {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};

        use super::recycle::CACHE_LINE;

        // Up to the start of the future, which follows the header.
        for offset in (0..size_of::<Header>() + CACHE_LINE).step_by(CACHE_LINE) {
            let line = self.0.as_ptr().wrapping_byte_add(offset);
            // SAFETY: every x86-64 has the instruction, which may be given any address.
            unsafe { _mm_prefetch::<_MM_HINT_T0>(line.cast()) };
        }
    }

    #[inline]
    fn pace(&self) -> Pace {
        // SAFETY: these fields belong to the one `Runnable`, which is not `Sync`.
        (self.header().owned).with_mut(|owned| unsafe { (*owned).account.pace() })
    }
}

impl Accounted for Runnable {
    #[inline]
    fn account(&mut self) -> &mut Account {
        &mut self.owned().account
    }

    fn is_ending(&self) -> bool {
        self.header().state.is_ending()
    }
}

impl Task for Runnable {
    #[inline]
    fn lane(&self) -> usize {
        self.info().group() as usize
    }

    #[inline]
    fn is_periodic(&self) -> bool {
        self.info().periodic().is_some()
    }

    #[inline]
    fn reservation<R>(&self, visit: impl FnOnce(&mut Reservation) -> R) -> Option<R> {
        Some(visit(&mut self.info().periodic()?.reservation.lock()))
    }
}
