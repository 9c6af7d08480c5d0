//! How spawned and woken tasks get into a run queue.
//!
//! On a worker's own thread they go straight into its core. From anywhere else they go to the
//! inbox of their home worker, and its signal is raised. No queue is shared by all workers.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use flyball_control::Nanos;
use flyball_control::scheduler::Entry;

use super::core::Core;
use super::groups::{GroupSettings, Site};
use super::lock::Guard;
use super::seat::{Activity, Seat};
use super::{Shared, context};
use crate::raw::{
    self, DEFAULT_LANE, Info, Join, LARGEST_INLINE_FUTURE, Runnable, Schedule, TaskRef,
};

#[derive(Default)]
pub(super) struct Inbox {
    letters: Vec<Letter>,
    /// The last batch's buffer, kept so that a steady stream allocates nothing.
    spare: Vec<Letter>,
    closed: bool,
}

pub(super) struct Letter {
    pub(super) task: Runnable,
    kind: Kind,
}

enum Kind {
    Spawned(TaskRef, Option<Arc<GroupSettings>>),
    Woken(Nanos),
    Moved,
}

impl Inbox {
    pub(super) fn len(&self) -> usize {
        self.letters.len()
    }

    pub(super) fn spawned(&self) -> usize {
        self.letters
            .iter()
            .filter(|letter| matches!(letter.kind, Kind::Spawned(..)))
            .count()
    }

    /// The new tasks among `count` letters from `start`, with the groups that they name.
    pub(super) fn spawned_among(
        &self,
        start: usize,
        count: usize,
    ) -> impl Iterator<Item = (TaskRef, Option<Arc<GroupSettings>>)> {
        let letters = self.letters.iter().skip(start).take(count);
        letters.filter_map(|letter| match &letter.kind {
            Kind::Spawned(task, group) => Some((task.clone(), group.clone())),
            Kind::Woken(_) | Kind::Moved => None,
        })
    }

    pub(super) fn close(&mut self) -> Vec<Letter> {
        self.closed = true;
        std::mem::take(&mut self.letters)
    }
}

impl Schedule for Site {
    #[inline]
    fn schedule(self: Arc<Self>, task: Runnable) {
        let refused = match context::seat() {
            Some(seat) => seat.take_woken(self, task),
            None => Some((self, task)),
        };
        if let Some((site, mut task)) = refused {
            // The task may run and end at once, so this reference keeps the runtime alive.
            task.set_home(Arc::clone(&site) as _);
            site.shared
                .post(site.worker, task, Kind::Woken(site.shared.clock.now()));
        }
    }
}

impl Seat {
    /// Queues a woken task here, where its waker's data is, or gives it back.
    #[inline(always)]
    fn take_woken(&self, site: Arc<Site>, mut task: Runnable) -> Option<(Arc<Site>, Runnable)> {
        if !Arc::ptr_eq(&site.shared, &self.shared) || !self.may_run(task.info()) {
            return Some((site, task));
        }
        let Some(mut core) = self.lock_for_arrival() else {
            return Some((site, task));
        };
        task.set_home(site);
        core.adopt(&self.shared, task, Entry::Woken, self.now.get());
        self.announce(core);
        None
    }

    #[inline(always)]
    fn may_run(&self, task: &Info) -> bool {
        task.periodic()
            .is_none_or(|periodic| periodic.worker == self.index)
    }

    /// Locks the core, if this thread still runs it.
    #[inline(always)]
    fn lock_for_arrival(&self) -> Option<Guard<'_, Core>> {
        if self.activity.get() == Activity::Parked {
            self.end_park();
        }
        Some(self.worker().core.lock()).filter(|_| self.is_valid())
    }

    #[cold]
    fn end_park(&self) {
        self.activity.set(Activity::Chores);
        self.synchronise();
        self.worker().signal.raise();
    }

    /// Lets checkpoints and peers know of a task that has just been queued.
    #[inline(always)]
    fn announce(&self, core: Guard<'_, Core>) {
        let backlog = core.scheduler.backlog();
        self.worker().backlog.store(backlog, Relaxed);
        drop(core);
        self.slot_end.set(Some(0));
        // One task is best run here next. Waking a peer for it costs more than it saves.
        if backlog > 1 || self.expects_long_poll.get() {
            self.shared.wake_peer();
        }
    }
}

impl Shared {
    /// Starts a task in `group`, or else in that of the task that calls.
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
        info.lane = self.lane_for(group);
        let (task, reference, join) = if size_of::<F>() > LARGEST_INLINE_FUTURE {
            raw::allocate(Box::pin(future), info)
        } else {
            raw::allocate(future, info)
        };
        Spawned {
            join,
            refused: self.submit(task, reference, group),
        }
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
    ) -> Result<Spawned<F::Output>, F> {
        if !self.is_local_here() {
            return Err(future);
        }
        info.lane = self.lane_for(None);
        if self.config.policies.psc.is_some() {
            info.extra.get_or_insert_default().thread = self.config.local_thread;
        }
        // SAFETY: tasks are polled in `block_on` and cancelled in `drop`, and a `LocalRuntime`
        // cannot leave this thread. A refused task is cancelled by our caller. A user's PSC could
        // pass one to another runtime, whose `Queue` then refuses it.
        let (task, reference, join) = unsafe { raw::allocate_local(future, info) };
        Ok(Spawned {
            join,
            refused: self.submit(task, reference, None),
        })
    }

    #[inline(always)]
    fn lane_for(&self, group: Option<&Arc<GroupSettings>>) -> u32 {
        match group {
            Some(group) => group.lane,
            None => context::with_seat_of(self, Seat::inherited_lane).unwrap_or(DEFAULT_LANE),
        }
    }

    /// Queues a new task, or gives it back if the runtime has shut down.
    fn submit(
        self: &Arc<Self>,
        mut task: Runnable,
        reference: TaskRef,
        group: Option<&Arc<GroupSettings>>,
    ) -> Option<Runnable> {
        if let Some(seat) = context::seat()
            && Arc::ptr_eq(&seat.shared, self)
            && seat.may_run(task.info())
            && let Some(mut core) = seat.lock_for_arrival()
        {
            core.register(self, &mut task, reference, group);
            core.scheduler.push(task, Entry::Spawned, seat.now.get());
            seat.announce(core);
            return None;
        }
        self.submit_remotely(task, reference, group)
    }

    #[inline(never)]
    fn submit_remotely(
        &self,
        task: Runnable,
        reference: TaskRef,
        group: Option<&Arc<GroupSettings>>,
    ) -> Option<Runnable> {
        let mut group = group.cloned();
        if group.is_none() && task.info().lane != DEFAULT_LANE {
            group = context::with_seat_of(self, Seat::group).flatten();
            if group.is_none() {
                return Some(task);
            }
        }
        let worker = task
            .info()
            .periodic()
            .map_or_else(|| self.nearest_worker(), |periodic| periodic.worker);
        self.deliver(
            worker,
            Letter {
                task,
                kind: Kind::Spawned(reference, group),
            },
        )
        .err()
    }

    /// The worker that this thread runs, or else one that it keeps to.
    #[inline]
    pub(crate) fn nearest_worker(&self) -> usize {
        static THREADS: std::sync::atomic::AtomicUsize = std::sync::atomic::AtomicUsize::new(0);
        thread_local! {
            static NUMBER: Cell<Option<usize>> = const { Cell::new(None) };
        }
        context::with_seat_of(self, |seat| seat.index).unwrap_or_else(|| {
            let number = NUMBER
                .get()
                .unwrap_or_else(|| THREADS.fetch_add(1, Relaxed));
            NUMBER.set(Some(number));
            number % self.workers.len()
        })
    }

    /// Sends a runnable task to another worker.
    pub(super) fn send(&self, worker: usize, task: Runnable) {
        self.post(worker, task, Kind::Moved);
    }

    fn post(&self, worker: usize, task: Runnable, kind: Kind) {
        if let Err(task) = self.deliver(worker, Letter { task, kind }) {
            self.graveyard.receive(Some(task));
        }
    }

    fn deliver(&self, worker: usize, letter: Letter) -> Result<(), Runnable> {
        let worker = &self.workers[worker];
        let mut inbox = worker.inbox.lock();
        if inbox.closed {
            return Err(letter.task);
        }
        let may_be_stolen = !matches!(letter.kind, Kind::Moved);
        inbox.letters.push(letter);
        // The sender of the first letter raises the signal for all that follow it.
        let is_first = inbox.letters.len() == 1;
        drop(inbox);
        if is_first && worker.signal.raise() && may_be_stolen {
            self.wake_peer();
        }
        Ok(())
    }

    /// Moves what is in a worker's inbox to its core. The caller holds that core's lock
    /// throughout, so shutdown finds every task in one or the other.
    pub(super) fn open_inbox(self: &Arc<Self>, worker: usize, core: &mut Core, now: Nanos) {
        let inbox = &self.workers[worker].inbox;
        let mut letters = {
            let mut inbox = inbox.lock();
            if inbox.letters.is_empty() {
                return;
            }
            let spare = std::mem::take(&mut inbox.spare);
            std::mem::replace(&mut inbox.letters, spare)
        };
        for Letter { mut task, kind } in letters.drain(..) {
            match kind {
                Kind::Spawned(reference, group) => {
                    core.register(self, &mut task, reference, group.as_ref());
                    core.scheduler.push(task, Entry::Spawned, now);
                }
                Kind::Woken(at) => core.adopt(self, task, Entry::Woken, at.min(now)),
                Kind::Moved => core.adopt(self, task, Entry::Moved, now),
            }
        }
        inbox.lock().spare = letters;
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
    #[inline(always)]
    pub(crate) fn into_join(self) -> Join<T> {
        if let Some(task) = self.refused {
            task.cancel();
        }
        self.join
    }
}
