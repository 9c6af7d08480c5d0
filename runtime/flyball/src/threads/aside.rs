//! Times the work that a runtime does off its workers, once the process is being inspected.

#![cfg_attr(not(all(feature = "inspect", unix)), allow(dead_code))]

use std::cell::Cell;
use std::collections::BTreeMap;
use std::panic::Location;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use flyball_control::{Nanos, nanos};
use slab::Slab;

use crate::group::PollTotals;
use crate::raw::Id;
use crate::sys::mutex::Mutex;
use crate::sys::thread::ThreadClock;

static IS_COUNTING: AtomicBool = AtomicBool::new(false);
static BOOK: Mutex<Book> = Mutex::new(Book {
    running: Slab::new(),
    ended: BTreeMap::new(),
});

thread_local! {
    /// The key of the work that this thread is in.
    static INSIDE: Cell<Option<usize>> = const { Cell::new(None) };
}

/// The function that the work was given to, and where that was called.
pub(crate) type Origin = (&'static str, &'static Location<'static>);

struct Book {
    running: Slab<Aside>,
    ended: BTreeMap<Origin, PollTotals>,
}

/// A blocking job, a `block_in_place`, or one poll of a `block_on`.
#[derive(Clone, Copy)]
#[cfg_attr(
    not(all(target_os = "linux", target_arch = "x86_64")),
    allow(dead_code)
)]
pub(crate) struct Aside {
    pub(crate) origin: Origin,
    /// The task that its thread takes to be current.
    pub(crate) task: Option<Id>,
    pub(crate) thread: ThreadClock,
    pub(crate) began: Instant,
}

/// The work lasts until this is dropped.
pub(crate) struct Counted(usize);

pub(crate) fn set_counting(is_counting: bool) {
    IS_COUNTING.store(is_counting, Relaxed);
}

/// Work inside other such work is part of that.
#[inline]
pub(crate) fn count(origin: Origin, task: Option<Id>) -> Option<Counted> {
    (IS_COUNTING.load(Relaxed) && INSIDE.get().is_none()).then(|| begin(origin, task))
}

#[cold]
fn begin(origin: Origin, task: Option<Id>) -> Counted {
    let aside = Aside {
        origin,
        task,
        thread: ThreadClock::current(),
        began: Instant::now(),
    };
    let key = BOOK.lock().running.insert(aside);
    INSIDE.set(Some(key));
    Counted(key)
}

/// Leaves `time`, which is counted elsewhere, out of the work that this thread is in.
pub(crate) fn excuse(time: Nanos) {
    if let Some(key) = INSIDE.get() {
        BOOK.lock().running[key].began += Duration::from_nanos(time);
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        let book = &mut *BOOK.lock();
        book.running.remove(self.0).add_to(&mut book.ended);
        INSIDE.set(None);
    }
}

impl Aside {
    fn add_to(&self, totals: &mut BTreeMap<Origin, PollTotals>) {
        let time = nanos(self.began.elapsed());
        totals.entry(self.origin).or_default().add(time, 1, time);
    }
}

#[cfg(all(feature = "inspect", target_os = "linux", target_arch = "x86_64"))]
pub(crate) fn running() -> Vec<Aside> {
    BOOK.lock().running.iter().map(|(_, it)| *it).collect()
}

/// What is still running counts with its time so far.
pub(crate) fn totals() -> BTreeMap<Origin, PollTotals> {
    let book = BOOK.lock();
    let mut totals = book.ended.clone();
    (book.running.iter()).for_each(|(_, aside)| aside.add_to(&mut totals));
    totals
}
