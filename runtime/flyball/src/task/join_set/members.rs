//! The tasks of a `JoinSet`, and the order in which they finish.
//!
//! Each task has a slot, and each slot a waker that reports its index. A slot and its waker serve
//! one task after another, so a set that has reached its size allocates nothing more.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker, ready};

use parking_lot::Mutex;

use crate::raw::current;
use crate::task::JoinHandle;

pub(super) struct Members<T> {
    slots: Vec<Slot<T>>,
    first_vacant: Option<usize>,
    len: usize,
    inbox: Arc<Mutex<Inbox>>,
    /// Reports taken from the inbox in one go, oldest first.
    reported: VecDeque<usize>,
}

struct Slot<T> {
    member: Member<T>,
    waker: Waker,
}

enum Member<T> {
    Vacant { next: Option<usize> },
    Spawned(JoinHandle<T>),
}

#[derive(Default)]
struct Inbox {
    reported: VecDeque<usize>,
    joiner: Option<Waker>,
}

struct Reporter {
    index: usize,
    inbox: Arc<Mutex<Inbox>>,
}

impl Wake for Reporter {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let mut inbox = self.inbox.lock();
        inbox.reported.push_back(self.index);
        let joiner = inbox.joiner.take();
        drop(inbox);
        if let Some(joiner) = joiner {
            joiner.wake();
        }
    }
}

impl<T> Members<T> {
    pub(super) fn new() -> Self {
        Self {
            slots: Vec::new(),
            first_vacant: None,
            len: 0,
            inbox: Arc::default(),
            reported: VecDeque::new(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn abort_all(&self) {
        for slot in &self.slots {
            if let Member::Spawned(handle) = &slot.member {
                handle.abort();
            }
        }
    }

    pub(super) fn insert(&mut self, mut handle: JoinHandle<T>) {
        let index = self.first_vacant.unwrap_or_else(|| self.grow());
        let slot = &mut self.slots[index];
        if !handle.0.register(&slot.waker) {
            slot.waker.wake_by_ref();
        }
        let member = Member::Spawned(handle);
        if let Member::Vacant { next } = mem::replace(&mut slot.member, member) {
            self.first_vacant = next;
        }
        self.len += 1;
    }

    fn grow(&mut self) -> usize {
        let index = self.slots.len();
        let inbox = Arc::clone(&self.inbox);
        self.slots.push(Slot {
            member: Member::Vacant { next: None },
            waker: Arc::new(Reporter { index, inbox }).into(),
        });
        index
    }

    /// Removes the task that finished first.
    ///
    /// With a `joiner`, this takes part in the cooperative count and wakes it after `Pending`.
    pub(super) fn poll_next(&mut self, joiner: Option<&Waker>) -> Poll<Option<JoinHandle<T>>> {
        if self.len == 0 {
            return Poll::Ready(None);
        }
        let index = ready!(self.oldest_report(joiner));
        if let Some(joiner) = joiner {
            ready!(current::cooperate(&mut Context::from_waker(joiner)));
        }
        self.reported.pop_front();
        self.len -= 1;
        let next = self.first_vacant.replace(index);
        let member = mem::replace(&mut self.slots[index].member, Member::Vacant { next });
        let Member::Spawned(handle) = member else {
            unreachable!("a slot is vacated only by its task's one report");
        };
        Poll::Ready(Some(handle))
    }

    fn oldest_report(&mut self, joiner: Option<&Waker>) -> Poll<usize> {
        if let Some(&index) = self.reported.front() {
            return Poll::Ready(index);
        }
        let mut inbox = self.inbox.lock();
        if let Some(&index) = inbox.reported.front() {
            mem::swap(&mut inbox.reported, &mut self.reported);
            return Poll::Ready(index);
        }
        let is_new = |joiner: &&Waker| !inbox.joiner.as_ref().is_some_and(|w| w.will_wake(joiner));
        if let Some(joiner) = joiner.filter(is_new) {
            let previous = inbox.joiner.replace(joiner.clone());
            // A waker's destructor is foreign code, which must not run under the lock.
            drop(inbox);
            drop(previous);
        }
        Poll::Pending
    }
}
