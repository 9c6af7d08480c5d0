//! The tasks of a `LocalSet`: how they are spawned, run and dropped.

#![allow(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::mem::ManuallyDrop;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Waker;

use flyball_control::Nanos;
use flyball_control::scheduler::{Accounted, Entry};

use super::homes::{Homes, Inbox};
use super::regroup;
use super::seat::{self, Seat};
use crate::executor::Executor;
use crate::executor::context::with_runtime;
use crate::group::GroupSettings;
use crate::local::{Queue, SharedQueue};
use crate::raw::{self, DEFAULT_GROUP, Id, Info, Polled, Runnable, TaskRef, current};
use crate::rules::Rules;
use crate::sys::clock::Stopwatch;
use crate::sys::excused;
use crate::sys::sync::{local, thread};
use crate::task::JoinHandle;
use crate::threads::aside;
use crate::worker::context::{self, Entered};
use crate::worker::{Lease, Workers};

/// The most polls in one pass, so that whatever polls the set gets a turn.
const POLLS_IN_A_PASS: usize = 64;

/// What is left of a pass over a set's tasks.
pub(super) struct Pass {
    polls_left: usize,
    /// The polls that ended in a yield. Those tasks are runnable, but have had their turn.
    yields: usize,
}

local! {
    // It has no destructor, so a set still works in that of another thread-local.
    static ENTERED: ManuallyDrop<RefCell<Option<Rc<Tasks>>>> = ManuallyDrop::new(RefCell::new(None));
}

/// The set that `spawn_local` goes to on this thread.
pub(super) fn entered() -> Option<Rc<Tasks>> {
    ENTERED.with(|entered| entered.borrow().clone())
}

/// The queue of the entered set, if `workers` are what polls it.
pub(crate) fn entered_queue(workers: &Workers) -> Option<SharedQueue> {
    let seat = entered()?.seat()?;
    seat.is_in(Some(workers)).then(|| Arc::clone(&seat.queue))
}

/// Changes the entered set, and returns the one before.
pub(super) fn replace_entered(tasks: Option<Rc<Tasks>>) -> Option<Rc<Tasks>> {
    ENTERED.with(|entered| entered.replace(tasks))
}

/// The part of a set that stays on its thread.
pub(super) struct Tasks {
    /// `None` until the set has had a task.
    seat: RefCell<Option<Rc<Seat>>>,
    live: Cell<usize>,
    /// Runnable tasks that the scheduler has yet to be given.
    arrivals: RefCell<VecDeque<(Runnable, Entry)>>,
    /// Whether the set is being polled, and so will look at `arrivals` without being woken.
    pub(super) attended: Cell<bool>,
    closed: Cell<bool>,
    pub(super) inbox: Arc<Inbox>,
    homes: RefCell<Homes>,
    #[cfg(tokio_unstable)]
    pub(super) fuse: RefCell<Option<Arc<raw::Fuse>>>,
}

/// The polls that a set runs in one poll of its own.
struct Visit<'a> {
    seat: Rc<Seat>,
    workers: Option<&'a Workers>,
    /// The task that polls the set.
    host: Option<Id>,
    stopwatch: Option<Stopwatch>,
    /// The end of the last poll, which is the start of the next.
    now: Nanos,
    used: Nanos,
}

impl Tasks {
    pub(super) fn new() -> Self {
        let inbox = Inbox::new();
        Self {
            seat: RefCell::default(),
            live: Cell::new(0),
            arrivals: RefCell::default(),
            attended: Cell::new(false),
            closed: Cell::new(false),
            #[cfg(tokio_unstable)]
            fuse: RefCell::default(),
            homes: RefCell::new(Homes::new(&inbox)),
            inbox,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.live.get() == 0
    }

    /// Starts a task in `chosen`, or else in the group that a rule or the calling task gives it.
    pub(super) fn spawn<F: Future + 'static>(
        &self,
        future: F,
        mut info: Info,
        chosen: Option<&Arc<GroupSettings>>,
    ) -> JoinHandle<F::Output> {
        let assigned = with_runtime(|runtime| {
            let ruled = runtime.assign_group::<F>(&mut info, chosen);
            let inherits = chosen.is_none() && info.group() != DEFAULT_GROUP;
            ruled.or_else(|| inherits.then(|| runtime.groups.settings(info.group())))
        });
        let is_placed = assigned.is_some();
        let group = chosen.cloned().or(assigned.flatten());
        info.set_group(group.as_ref().map_or(DEFAULT_GROUP, |group| group.index));
        #[cfg(tokio_unstable)]
        let info = {
            let fuse = self.fuse.borrow().clone().map(|fuse| fuse as _);
            info.instrumented(raw::probe::Kind::Local, size_of::<F>(), fuse)
        };
        // SAFETY: the task's home only queues it, and the runtime only reads its counts. It is
        // polled and cancelled by methods of `self`, which is neither `Send` nor `Sync`.
        let (task, reference, join) = unsafe { raw::allocate_local(future, info) };
        if !is_placed {
            reference.mark_misplaced();
        }
        self.admit(task, reference, group);
        JoinHandle(join)
    }

    fn admit(&self, mut task: Runnable, reference: TaskRef, group: Option<Arc<GroupSettings>>) {
        if self.closed.get() {
            return task.cancel();
        }
        task.set_home(self.homes.borrow_mut().of(group));
        let first_seat = || {
            let in_runtime = with_runtime(|runtime| Seat::new(Some(runtime)));
            Rc::new(in_runtime.unwrap_or_else(|| Seat::new(None)))
        };
        let mut seat = self.seat.borrow_mut();
        (seat.get_or_insert_with(first_seat).queue.lock()).register(&mut task, reference);
        drop(seat);
        self.live.set(self.live.get() + 1);
        self.arrive(task, Entry::Spawned);
    }

    pub(super) fn take_woken(&self, task: Runnable) {
        self.arrive(task, Entry::Woken);
    }

    fn arrive(&self, task: Runnable, entry: Entry) {
        self.arrivals.borrow_mut().push_back((task, entry));
        if !self.attended.get() {
            self.inbox.wake_poller();
        }
    }

    fn collect_woken(&self) {
        let mut woken = self.inbox.woken.lock();
        (self.arrivals.borrow_mut()).extend(woken.drain(..).map(|task| (task, Entry::Woken)));
    }

    fn seat(&self) -> Option<Rc<Seat>> {
        self.seat.borrow().clone()
    }

    /// The new seat, if a task has polled its own set in another runtime.
    fn moved_from(&self, old: &Rc<Seat>) -> Option<Rc<Seat>> {
        self.seat().filter(|seat| !Rc::ptr_eq(seat, old))
    }

    /// The set's seat in the runtime that polls it now, to which its tasks move if need be.
    fn seat_in(&self, workers: Option<&Workers>) -> Option<Rc<Seat>> {
        let old = self.seat()?;
        if old.is_in(workers) {
            return Some(old);
        }
        self.unqueue(&old);
        let new = Rc::new(Seat::new(workers));
        old.queue.lock().swap_tasks(&mut new.queue.lock());
        self.seat.replace(Some(Rc::clone(&new)));
        Some(new)
    }

    /// Puts the tasks that are in the scheduler back among the arrivals.
    fn unqueue(&self, seat: &Seat) {
        let mut queued = seat.queue.lock().drain(seat.read(None));
        (queued.iter_mut()).for_each(|task| *task.account() = Default::default());
        self.put_back(queued, Entry::Woken);
    }

    fn put_back(&self, queued: Vec<Runnable>, entry: Entry) {
        for task in queued.into_iter().rev() {
            self.arrivals.borrow_mut().push_front((task, entry));
        }
    }

    /// Begins a pass over the tasks.
    pub(super) fn begin_pass(&self) -> Pass {
        self.collect_woken();
        Pass {
            polls_left: POLLS_IN_A_PASS,
            yields: 0,
        }
    }

    /// Runs `pass`, or gives it back if the worker cuts it short. `poller` is woken when there
    /// is more to do.
    pub(super) fn run(&self, mut pass: Pass, poller: &Waker) -> Option<Pass> {
        self.inbox.poller.register(poller);
        self.collect_woken();
        let runtime: Option<Arc<Executor>> = with_runtime(Arc::clone);
        let workers =
            (runtime.as_deref().map(|runtime| &***runtime)).filter(|workers| !workers.is_closing());
        let seat = self.seat_in(workers)?;
        seat.clear_alarm();
        if let Some(rules) = workers.and_then(|workers| workers.config.rules.as_deref()) {
            self.put_back(regroup::follow(rules, &seat), Entry::Moved);
        }
        let stopwatch = seat.stopwatch();
        let mut visit = Visit {
            now: stopwatch.map_or(0, Stopwatch::set_at),
            host: workers.and_then(|workers| context::with_lease_of(workers, Lease::task)?),
            seat,
            workers,
            stopwatch,
            used: 0,
        };
        let seat = Rc::clone(&visit.seat);
        let mut next = {
            let mut queue = seat.queue.lock();
            workers.inspect(|workers| queue.set_round(workers.round()));
            self.let_in(&mut queue, &visit);
            queue.pick(visit.host, visit.now)
        };
        if next.is_some() {
            let mut poll_next = || {
                next = (next.take()).and_then(|task| self.poll(task, &mut pass, &mut visit));
                next.is_some()
            };
            match current::drivers_budget() {
                Some(budget) => budget.refill_for_each(&mut poll_next),
                None => run_nested_polls(poll_next),
            }
            visit.spare_host();
        }
        #[cfg(tokio_unstable)]
        if self.has_unhandled_panic() {
            self.close();
            // Programs match on tokio's words.
            panic!(
                "a spawned task panicked and the LocalSet is configured to shutdown on unhandled panic"
            );
        }

        let queue = seat.queue.lock();
        let runnable = queue.runnable() + self.arrivals.borrow().len();
        let attention = queue.next_attention(visit.now);
        drop(queue);
        if runnable > 0 || self.moved_from(&seat).is_some() {
            poller.wake_by_ref();
        } else if let (Some(time), Some(workers)) = (attention, workers) {
            seat.set_alarm(workers, time, poller);
        }
        Some(pass).filter(|pass| pass.goes_on(runnable))
    }

    /// Gives the arrivals to the scheduler.
    fn let_in(&self, queue: &mut Queue, visit: &Visit<'_>) {
        for (mut task, entry) in self.arrivals.borrow_mut().drain(..) {
            if task.is_misplaced() {
                let rules = (visit.workers).and_then(|workers| workers.config.rules.as_deref());
                regroup::place(&mut task, rules, &mut self.homes.borrow_mut());
            }
            self.open_lane(queue, task.info().group(), visit);
            queue.push(task, entry, visit.now);
        }
    }

    fn open_lane(&self, queue: &mut Queue, index: u32, visit: &Visit<'_>) {
        if !queue.has_lane(index as usize) {
            let group = seat::group_state(visit.workers, index, self.homes.borrow().group(index));
            queue.open_lane(group, visit.workers.is_some(), visit.now);
        }
    }

    /// Polls the scheduler's pick, and returns the next if the visit goes on.
    fn poll(&self, mut task: Runnable, pass: &mut Pass, visit: &mut Visit<'_>) -> Option<Runnable> {
        let (polled, used) = visit.time(&mut task);
        pass.polls_left -= 1;
        pass.yields += usize::from(polled == Polled::Yielded);
        let moved = self.moved_from(&visit.seat);
        let is_over = moved.is_some() || context::with_lease(Lease::interrupt_if_due) == Some(true);
        #[cfg(tokio_unstable)]
        let is_over = is_over || self.has_unhandled_panic();

        let mut queue = moved.as_ref().unwrap_or(&visit.seat).queue.lock();
        let sort = |rules| regroup::sort(&mut task, used, rules, &mut self.homes.borrow_mut());
        if let Some(spared) = visit.long_rules().and_then(sort) {
            self.open_lane(&mut queue, task.info().group(), visit);
            task = queue.transfer(task, spared, visit.now);
        }
        let ended = queue.complete(task, polled, used, visit.now);
        if ended.was_heavy {
            // What polls the set may be accepting connections, and should not wait for another.
            pass.polls_left = 0;
        }
        let mut finished = None;
        if let Some(mut task) = ended.task {
            let woken = match polled {
                Polled::Yielded => Some(task),
                Polled::Blocked => task.sleep(),
                Polled::Complete => {
                    self.live.set(self.live.get() - 1);
                    finished = Some((queue.unregister(&mut task), task));
                    None
                }
            };
            (self.arrivals.borrow_mut()).extend(woken.map(|task| (task, Entry::Woken)));
        }
        let mut next = None;
        if !is_over {
            if ended.was_long {
                self.collect_woken();
            }
            self.let_in(&mut queue, visit);
            if pass.goes_on(queue.runnable()) {
                next = queue.pick(visit.host, visit.now);
            }
        }
        drop(queue);
        if let Some((reference, task)) = finished {
            task.finish().release_with(reference);
        }
        next
    }

    #[cfg(tokio_unstable)]
    fn has_unhandled_panic(&self) -> bool {
        (self.fuse.borrow().as_ref()).is_some_and(|fuse| fuse.is_blown())
    }

    /// Ends a poll of the set that ran no task. Another future may be waiting to run them.
    pub(super) fn leave(&self) {
        let is_queued = |seat: Rc<Seat>| seat.queue.lock().runnable() > 0;
        if !self.arrivals.borrow().is_empty() || self.seat().is_some_and(is_queued) {
            self.inbox.wake_poller();
        }
    }

    /// Drops every future. Later spawns are cancelled at once.
    pub(super) fn close(&self) {
        self.closed.set(true);
        drop(self.inbox.poller.take());
        let Some(seat) = self.seat() else { return };
        self.unqueue(&seat);
        let live = Vec::from_iter(seat.queue.lock().tasks().cloned());
        live.into_iter().for_each(|task| task.abort());
        while !self.is_empty() {
            self.collect_woken();
            let next = self.arrivals.borrow_mut().pop_front();
            match next {
                Some((mut task, _)) => {
                    self.live.set(self.live.get() - 1);
                    let _reference = seat.queue.lock().unregister(&mut task);
                    task.cancel();
                }
                // Another thread is between waking a task and queueing it.
                None => thread::yield_now(),
            }
        }
    }
}

impl Pass {
    fn goes_on(&self, runnable: usize) -> bool {
        self.polls_left > 0 && runnable > self.yields
    }
}

impl Visit<'_> {
    /// The rules, if any of them takes long polls.
    fn long_rules(&self) -> Option<&Rules> {
        (self.workers?.config.rules.as_deref()).filter(|rules| rules.has_long_rule())
    }

    /// Polls a task so that those it spawns join its group, and returns the time that it took.
    fn time(&mut self, task: &mut Runnable) -> (Polled, Nanos) {
        let before = excused::total();
        let own_group =
            (self.long_rules()).and_then(|it| it.regroup(0, task.info(), task.future()));
        let group = own_group.map_or(task.info().group(), |group| group.index);
        let polled = match self.workers {
            Some(workers) => context::as_member(workers, group, || task.poll()),
            None => task.poll(),
        };
        let start = std::mem::replace(&mut self.now, self.seat.read(self.stopwatch));
        let used = (self.now.saturating_sub(start)).saturating_sub(excused::total() - before);
        self.used += used;
        (polled, used)
    }

    /// Keeps the tasks' time from being reported again as that of whatever polls the set.
    fn spare_host(&self) {
        excused::add(self.used);
        aside::excuse(self.used);
        context::with_lease(|lease| lease.note_guests(self.used));
    }
}

/// Calls `poll_next` until it returns `false`, from inside a poll, for tasks that are part of it.
///
/// The driver sets each of them up afresh. With one cooperative budget between them, the first
/// could spend it all, every time.
fn run_nested_polls(mut poll_next: impl FnMut() -> bool) {
    let driver = with_runtime(|runtime| runtime.config.driver.clone()).flatten();
    match driver.filter(|_| context::entered() != Entered::No) {
        Some(driver) => driver.allow_blocking(&mut || driver.run_polls(&mut poll_next)),
        None => while poll_next() {},
    }
}
