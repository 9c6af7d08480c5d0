//! How spawned and woken tasks get into a run queue.
//!
//! On the thread that holds a worker they go straight into its queue. From anywhere else they go
//! to the inbox of their home worker.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use flyball_control::scheduler::Entry;

use super::inbox::Reason;
use super::lease::Activity;
use super::state::{State, WakeTarget};
use super::{Lease, Workers, context};
use crate::group::GroupSettings;
#[cfg(tokio_unstable)]
use crate::raw::probe::Kind;
use crate::raw::{
    self, DEFAULT_GROUP, FutureType, Info, Join, LARGEST_INLINE_FUTURE, Runnable, Schedule, TaskRef,
};
use crate::sys::sync::SpinGuard;

impl Schedule for WakeTarget {
    fn key(&self) -> usize {
        Arc::as_ptr(&self.workers).addr()
    }

    /// A woken task runs where its waker's data is.
    fn offer(key: usize, task: Runnable) -> Option<Runnable> {
        context::with_lease_or(task, Some, |lease, task| {
            if Arc::as_ptr(&lease.workers).addr() != key {
                return Some(task);
            }
            lease.take_woken(task)
        })
    }

    fn send(&self, task: Runnable) {
        (self.workers).send(self.worker, task, Reason::Woken(self.workers.clock.now()));
    }
}

impl Lease {
    /// Gives the task back if it may not run on this thread's worker.
    #[inline(always)]
    fn take_woken(&self, mut task: Runnable) -> Option<Runnable> {
        let Some(mut state) = self.lock_for(task.info()) else {
            return Some(task);
        };
        #[cfg(tokio_unstable)]
        state.tally.arrivals.note_wake(&task);
        state.make_home(&self.workers, &mut task);
        self.queue(state, task, Entry::Woken);
        None
    }

    /// Locks the worker, if this thread holds it and the task may run there.
    #[inline(always)]
    fn lock_for(&self, task: &Info) -> Option<SpinGuard<'_, State>> {
        // A poll that has lost its worker must not queue for a lock that the new holder mostly has.
        if self.is_polling() && self.is_valid() && task.origin.extra().is_none() {
            self.lock()
        } else {
            self.lock_with_care(task)
        }
    }

    #[inline(never)]
    fn lock_with_care(&self, task: &Info) -> Option<SpinGuard<'_, State>> {
        let is_elsewhere = task.periodic().is_some_and(|it| it.worker != self.index);
        if is_elsewhere || !self.is_valid() {
            return None;
        }
        match self.activity.get() {
            Activity::InPolicy => return None,
            Activity::Polling => return self.lock(),
            Activity::Parked => self.end_park(),
            Activity::Maintaining => {}
        }
        let mut state = self.lock()?;
        state.last_event = self.now.get();
        Some(state)
    }

    #[cold]
    fn end_park(&self) {
        self.activity.set(Activity::Maintaining);
        self.workers.pulses.expect(self.index, self.synchronise());
        self.worker.signal.raise();
    }

    /// Queues a task, and lets checkpoints and peers know.
    #[inline(always)]
    fn queue(&self, mut state: SpinGuard<'_, State>, task: Runnable, entry: Entry) {
        if let Some(task) = state.scheduler.push_in_stretch(task, entry) {
            state.push(task, entry, self.now.get());
        }
        let backlog = state.scheduler.backlog();
        self.worker.backlog.store(backlog, Relaxed);
        drop(state);
        self.slot_end.set(Some(0));
        // One task is best run here next. Waking a peer for it costs more than it saves.
        if backlog > 1 || self.expects_long_poll.get() {
            self.workers.idle.wake_one();
        }
    }

    /// Lists a task that stands for the future of a `block_on`, and has it polled first.
    pub(crate) fn start_proxy(&self, info: Info) -> TaskRef {
        let (mut task, reference, _) = raw::allocate(raw::StandIn, info);
        self.workers.proxies.fetch_add(1, Relaxed);
        let mut state = self.worker.lock();
        state.register(&self.workers, &mut task, reference.clone(), None);
        state.scheduler.push_ahead(task);
        reference
    }

    /// Has a proxy that has been held back polled next, whatever it owes.
    pub(crate) fn return_proxy(&self, task: Runnable) {
        self.worker.lock().scheduler.push_ahead(task);
    }

    /// Leaves a proxy that is not complete for the worker to clear away.
    pub(crate) fn end_proxy(&self, task: &TaskRef) {
        task.abort();
        self.workers.proxies.fetch_sub(1, Relaxed);
    }

    /// The number of tasks that wait for the worker, once those in the inbox have been let in.
    pub(crate) fn runnable(&self) -> usize {
        let mut state = self.worker.lock();
        self.workers.open_inbox(&mut state, self.now.get());
        state.scheduler.runnable()
    }
}

impl Workers {
    /// Starts a task in `group`, or else in the one that a rule or the calling task gives it.
    #[inline(always)]
    pub(crate) fn spawn<F>(
        self: &Arc<Self>,
        future: F,
        mut info: Info,
        group: Option<&Arc<GroupSettings>>,
    ) -> Spawned<F::Output>
    where
        F: Future + Send + 'static,
        F::Output: Send,
    {
        let ruled = self.assign_group::<F>(&mut info, group);
        #[cfg(tokio_unstable)]
        let info = self.instrument(info, Kind::Task, size_of::<F>());
        let (task, reference, join) = if size_of::<F>() > LARGEST_INLINE_FUTURE {
            raw::allocate(Box::pin(future), info)
        } else {
            raw::allocate(future, info)
        };
        Spawned {
            join,
            refused: self.submit(task, reference, group.or(ruled.as_ref())),
        }
    }

    /// Sets a new task's group, and returns it if it comes from a rule.
    #[inline(always)]
    pub(crate) fn assign_group<F>(
        &self,
        info: &mut Info,
        chosen: Option<&Arc<GroupSettings>>,
    ) -> Option<Arc<GroupSettings>> {
        info.set_group(chosen.map_or_else(|| context::inherited_group(self), |group| group.index));
        let rules = self.config.rules.as_ref()?;
        rules.place(
            self.nearest(),
            info,
            FutureType::of::<F>(),
            chosen.is_some(),
        )
    }

    /// The group that a task spawned here would join.
    pub(crate) fn current_group(&self) -> Arc<GroupSettings> {
        self.groups.settings(context::inherited_group(self))
    }

    /// Whether this is a `LocalRuntime` of the calling thread.
    pub(crate) fn is_local_here(&self) -> bool {
        let thread = self.config.local_thread;
        thread.is_some_and(|thread| thread == std::thread::current().id())
    }

    /// Starts a task that is not `Send`, if this is a `LocalRuntime` and the thread is its own.
    #[allow(unsafe_code)]
    pub(crate) fn spawn_local<F: Future + 'static>(
        self: &Arc<Self>,
        future: F,
        mut info: Info,
        group: Option<&Arc<GroupSettings>>,
    ) -> Result<Spawned<F::Output>, F> {
        if !self.is_local_here() {
            return Err(future);
        }
        let ruled = self.assign_group::<F>(&mut info, group);
        #[cfg(tokio_unstable)]
        let info = self.instrument(info, Kind::Local, size_of::<F>());
        // SAFETY: tasks are polled in `block_on` and cancelled in `drop`, and a `LocalRuntime`
        // cannot leave this thread. A refused task is cancelled by our caller. No user code is
        // ever given the task.
        let (task, reference, join) = unsafe { raw::allocate_local(future, info) };
        Ok(Spawned {
            join,
            refused: self.submit(task, reference, group.or(ruled.as_ref())),
        })
    }

    /// Queues a new task, or gives it back if the runtime has shut down.
    pub(super) fn submit(
        self: &Arc<Self>,
        task: Runnable,
        reference: TaskRef,
        group: Option<&Arc<GroupSettings>>,
    ) -> Option<Runnable> {
        #[cfg(tokio_unstable)]
        if self.has_unhandled_panic() {
            return Some(task);
        }
        let remotely = |(task, reference)| self.submit_remotely(task, reference, group);
        context::with_lease_or(
            (task, reference),
            remotely,
            |lease, (mut task, reference)| {
                let is_ours = Arc::ptr_eq(self, &lease.workers);
                let Some(mut state) = is_ours.then(|| lease.lock_for(task.info())).flatten() else {
                    return remotely((task, reference));
                };
                state.register(self, &mut task, reference, group);
                #[cfg(tokio_unstable)]
                state.tally.arrivals.note_spawn(&task);
                lease.queue(state, task, Entry::Spawned);
                None
            },
        )
    }

    #[inline(never)]
    fn submit_remotely(
        &self,
        task: Runnable,
        reference: TaskRef,
        group: Option<&Arc<GroupSettings>>,
    ) -> Option<Runnable> {
        // The parent may end before the task is let in, so the task must keep its group alive.
        let index = task.info().group();
        let inherited = || (index != DEFAULT_GROUP).then(|| self.groups.settings(index));
        let reason = Reason::Spawned(reference, group.cloned().or_else(inherited));
        let worker = (task.info().periodic()).map_or_else(|| self.nearest(), |it| it.worker);
        self.deliver(worker, task, reason).err()
    }

    /// The worker that this thread runs, or else one that it keeps to.
    #[inline]
    pub(crate) fn nearest(&self) -> usize {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local! {
            static NUMBER: Cell<Option<usize>> = const { Cell::new(None) };
        }
        context::with_lease_of(self, |lease| lease.index).unwrap_or_else(|| {
            let number = (NUMBER.get()).unwrap_or_else(|| THREADS.fetch_add(1, Relaxed));
            NUMBER.set(Some(number));
            // Loom's threads share the real one's number, which differs between runs.
            if cfg!(flyball_loom) {
                0
            } else {
                number % self.all.len()
            }
        })
    }
}

/// A task that has been spawned, or refused by a runtime that has shut down.
#[must_use]
pub(crate) struct Spawned<T> {
    join: Join<T>,
    refused: Option<Runnable>,
}

impl<T> Spawned<T> {
    /// Cancels a refused task. That runs its destructors, so no context may be borrowed.
    #[inline]
    pub(crate) fn into_join(self) -> Join<T> {
        if let Some(task) = self.refused {
            task.cancel();
        }
        self.join
    }
}
