//! What happened to each task, and the audit of it.

use std::fmt;
use std::ops::AddAssign;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};

use flyball::{JoinError, JoinHandle};
use futures::FutureExt;

use crate::plan::{Ending, Plan};

/// One task's counts. They are relaxed, so as to add no ordering that could hide a race.
pub struct Record {
    pub plan: Plan,
    pub polls: AtomicU32,
    pub in_poll: AtomicBool,
    pub reached_ending: AtomicBool,
    pub future_drops: AtomicU32,
    pub output_drops: AtomicU32,
    fault: OnceLock<&'static str>,
}

/// What a task returns.
pub struct Output(pub Arc<Record>);

impl Drop for Output {
    fn drop(&mut self) {
        self.0.output_drops.fetch_add(1, Relaxed);
    }
}

impl Record {
    /// Notes `fault` unless `holds`. A panic would only be caught by the runtime.
    pub fn require(&self, holds: bool, fault: &'static str) {
        if !holds {
            self.fault.get_or_init(|| fault);
        }
    }

    fn check_result(&self, result: Option<Result<Output, JoinError>>) {
        let ending = self.ending();
        let expected = match result {
            None => return self.require(false, "its handle never resolved"),
            Some(Ok(output)) => ending == Some(Ending::Return) && std::ptr::eq(&*output.0, self),
            Some(Err(error)) if error.is_panic() => {
                ending == Some(Ending::Panic) || self.plan.destructor_panics
            }
            Some(Err(_)) => matches!(ending, None | Some(Ending::Hang)),
        };
        self.require(expected, "its handle gave the wrong result");
    }

    fn ending(&self) -> Option<Ending> {
        self.reached_ending
            .load(Relaxed)
            .then_some(self.plan.ending)
    }

    fn check_counts(&self, cut_short: bool) {
        let (polls, (fewest, most)) = (self.polls.load(Relaxed), self.plan.polls());
        self.require(polls <= most, "it was polled without a wake");
        match self.ending() {
            Some(_) => self.require(polls >= fewest, "it skipped a poll"),
            None => self.require(cut_short || self.plan.abort.is_some(), "it was lost"),
        }
        let drops = self.future_drops.load(Relaxed);
        self.require(drops == 1, "its future was not dropped exactly once");
        let outputs = u32::from(self.ending() == Some(Ending::Return));
        let drops = self.output_drops.load(Relaxed);
        self.require(drops == outputs, "its output was not dropped exactly once");
    }
}

#[derive(Default)]
pub struct Ledger {
    records: Mutex<Vec<Arc<Record>>>,
    handles: Mutex<Vec<(Arc<Record>, JoinHandle<Output>)>>,
    /// Futures and jobs not yet dropped, and spawns on their way to an outside thread.
    pub outstanding: AtomicUsize,
}

impl Ledger {
    pub fn open(&self, plan: Plan) -> Arc<Record> {
        self.outstanding.fetch_add(1, Relaxed);
        let record = Arc::new(Record {
            plan,
            polls: 0.into(),
            in_poll: false.into(),
            reached_ending: false.into(),
            future_drops: 0.into(),
            output_drops: 0.into(),
            fault: OnceLock::new(),
        });
        self.records.lock().unwrap().push(Arc::clone(&record));
        record
    }

    pub fn keep(&self, record: Arc<Record>, handle: JoinHandle<Output>) {
        self.handles.lock().unwrap().push((record, handle));
    }

    /// Checks every task, once the runtime's threads have stopped. With `cut_short`, shutdown
    /// came early and may have cancelled any of them.
    pub fn audit(&self, cut_short: bool) -> Result<Totals, String> {
        for (record, handle) in self.handles.lock().unwrap().drain(..) {
            record.check_result(flyball::task::unconstrained(handle).now_or_never());
        }
        let mut totals = Totals::default();
        for (number, record) in self.records.lock().unwrap().iter().enumerate() {
            record.check_counts(cut_short);
            let (polls, allowed) = (record.polls.load(Relaxed), record.plan.polls());
            if let Some(fault) = record.fault.get() {
                let ending = record.ending();
                return Err(format!(
                    "task {number}: {fault} ({polls} polls of {allowed:?}, ending {ending:?})"
                ));
            }
            totals += Totals {
                tasks: 1,
                polls: polls.into(),
                returned: (record.ending() == Some(Ending::Return)).into(),
                panicked: (record.ending() == Some(Ending::Panic)).into(),
            };
        }
        Ok(totals)
    }
}

#[derive(Default)]
pub struct Totals {
    tasks: u64,
    polls: u64,
    returned: u64,
    panicked: u64,
}

impl AddAssign for Totals {
    fn add_assign(&mut self, more: Self) {
        self.tasks += more.tasks;
        self.polls += more.polls;
        self.returned += more.returned;
        self.panicked += more.panicked;
    }
}

impl fmt::Display for Totals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cancelled = self.tasks - self.returned - self.panicked;
        write!(
            f,
            "{} tasks ({} returned, {} panicked, {cancelled} cancelled) and {} polls, \
             each task dropped once",
            self.tasks, self.returned, self.panicked, self.polls
        )
    }
}
