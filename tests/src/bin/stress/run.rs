//! Carries out a plan as a task, under observation.

use std::future::{pending, poll_fn};
use std::panic::resume_unwind;
use std::pin::Pin;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll};
use std::thread::{self, ThreadId};
use std::time::Duration;

use flyball::task::{block_in_place, spawn_blocking, spawn_local};
use flyball::time::{sleep, timeout};
use flyball::{Group, Handle, JoinHandle, Periodic, checkpoint, yield_now};
use flyball_tests::{Flavor, OnDrop, spin, wake_self};

use crate::hazards;
use crate::ledger::{Ledger, Output, Record};
use crate::plan::{Abort, Ending, Placement, Plan, STALL_THRESHOLD, Step};

/// Something for a thread outside the runtime to do.
pub type Errand = Box<dyn FnOnce() + Send>;

/// What the tasks of one episode share.
pub struct Stage {
    pub flavor: Flavor,
    pub handle: Handle,
    pub ledger: Arc<Ledger>,
    pub heavy: Group,
    pub limited: Group,
    pub errands: mpsc::Sender<Errand>,
}

impl Stage {
    fn outside(&self, errand: impl FnOnce() + Send + 'static) {
        let sent = self.errands.send(Box::new(errand));
        sent.expect("outside threads run for as long as there is a stage");
    }

    pub fn spawn(self: &Arc<Self>, plan: Plan) {
        let record = self.ledger.open(plan);
        let handle = self.place(&record);
        match record.plan.abort {
            Some(Abort::AtOnce) => handle.abort(),
            Some(Abort::FromOutside) => {
                let abort = handle.abort_handle();
                self.outside(move || abort.abort());
            }
            None => {}
        }
        if !record.plan.detached {
            self.ledger.keep(record, handle);
        }
    }

    fn place(self: &Arc<Self>, record: &Arc<Record>) -> JoinHandle<Output> {
        let placement = record.plan.placement;
        let task = Observed {
            body: Box::pin(Arc::clone(self).perform(Arc::clone(record))),
            record: Arc::clone(record),
            ledger: Arc::clone(&self.ledger),
            home: (placement == Placement::Local).then(|| thread::current().id()),
        };
        match placement {
            Placement::ParentsGroup => self.handle.spawn(task),
            Placement::HeavyGroup => self.heavy.spawn_on(task, &self.handle),
            Placement::LimitedGroup => self.limited.spawn_on(task, &self.handle),
            Placement::Local => spawn_local(task),
            Placement::Periodic => {
                let _context = self.handle.enter();
                let admitted = Periodic::new(Duration::from_millis(2)).spawn(|_| task);
                admitted.expect("a task that declares no work is always admitted")
            }
        }
    }

    async fn perform(self: Arc<Self>, record: Arc<Record>) -> Output {
        for step in &record.plan.steps {
            self.step(step, &record).await;
        }
        record.reached_ending.store(true, Relaxed);
        match record.plan.ending {
            Ending::Return => Output(record),
            Ending::Panic => quiet_panic(),
            Ending::Hang => pending().await,
        }
    }

    async fn step(self: &Arc<Self>, step: &Step, record: &Record) {
        match step {
            Step::WakeSelf => wake_self().await,
            Step::Yield => yield_now().await,
            Step::WakeFromOutside => self.wake_from_outside().await,
            Step::Sleep(delay) => {
                let start = std::time::Instant::now();
                sleep(*delay).await;
                record.require(start.elapsed() >= *delay, "it woke early");
            }
            Step::Race(delay, rival) => drop(timeout(*rival, sleep(*delay)).await),
            Step::Spin(work) => drop(spin(*work)),
            Step::Compute(work, holding) => {
                record.require(
                    hazards::compute(*work, *holding),
                    "its thread's state changed",
                );
            }
            Step::TimedRead => record.require(hazards::timed_read(), "a read was interrupted"),
            Step::Checkpoint => checkpoint().await,
            Step::Stall => thread::sleep(3 * STALL_THRESHOLD),
            Step::BlockInPlace => {
                let local = record.plan.placement == Placement::Local;
                if self.flavor != Flavor::CurrentThread && !local {
                    block_in_place(thread::yield_now);
                }
            }
            Step::Spawn(plan) => self.spawn(Plan::clone(plan)),
            Step::SpawnFromOutside(plan) => {
                let (stage, plan, counted) = (Arc::clone(self), Plan::clone(plan), self.counted());
                self.outside(move || {
                    stage.spawn(plan);
                    drop(counted);
                });
            }
            Step::AwaitChild => {
                let counted = self.counted();
                join(flyball::spawn(async { drop(counted) }), record).await;
            }
            Step::AwaitBlockingJob => {
                let counted = self.counted();
                join(spawn_blocking(|| drop(counted)), record).await;
            }
        }
    }

    /// A value that is outstanding until it is dropped.
    fn counted(&self) -> impl Send + use<> {
        let ledger = Arc::clone(&self.ledger);
        ledger.outstanding.fetch_add(1, Relaxed);
        OnDrop::new(move || {
            ledger.outstanding.fetch_sub(1, Release);
        })
    }

    async fn wake_from_outside(&self) {
        let mut sent = false;
        poll_fn(|cx| {
            if std::mem::replace(&mut sent, true) {
                return Poll::Ready(());
            }
            let waker = cx.waker().clone();
            self.outside(|| waker.wake());
            Poll::Pending
        })
        .await;
    }
}

/// Waits for a helper, which only a shutdown may cancel.
async fn join(helper: JoinHandle<()>, record: &Record) {
    let panicked = helper.await.is_err_and(|error| error.is_panic());
    record.require(!panicked, "its helper panicked");
}

/// Unwinds without the panic hook's message.
fn quiet_panic() -> ! {
    resume_unwind(Box::new("planned"))
}

/// Counts the polls and drops of `body`, and checks where they happen.
struct Observed {
    body: Pin<Box<dyn Future<Output = Output> + Send>>,
    record: Arc<Record>,
    ledger: Arc<Ledger>,
    /// The thread of a local task.
    home: Option<ThreadId>,
}

impl Observed {
    fn check_place(&self) {
        let at_home = self.home.is_none_or(|home| home == thread::current().id());
        self.record.require(at_home, "it left its thread");
        let alone = !self.record.in_poll.swap(true, Relaxed);
        self.record.require(alone, "two threads had it at once");
    }
}

impl Future for Observed {
    type Output = Output;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Output> {
        self.check_place();
        let record = Arc::clone(&self.record);
        record.polls.fetch_add(1, Relaxed);
        let _polling = OnDrop::new(|| record.in_poll.store(false, Relaxed));
        self.body.as_mut().poll(cx)
    }
}

impl Drop for Observed {
    fn drop(&mut self) {
        self.check_place();
        let record = &self.record;
        // A task that never ran may have been refused by a dead runtime, in the spawner.
        let in_context = Handle::try_current().is_ok() || record.polls.load(Relaxed) == 0;
        record.require(in_context, "it was dropped outside the runtime");
        record.future_drops.fetch_add(1, Relaxed);
        self.ledger.outstanding.fetch_sub(1, Release);
        if record.plan.destructor_panics && !thread::panicking() {
            quiet_panic();
        }
    }
}
