//! Runs a program on whichever runtime the parent module calls `tokio`.

#[path = "interpreter/leaves.rs"]
mod leaves;
#[path = "interpreter/sources.rs"]
mod sources;

use std::cell::Cell;
use std::fmt::Debug;
use std::future::{pending, poll_fn};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::time::Duration;

use super::tokio;
use crate::journal::{Journal, gist};
use crate::program::*;
use tokio::runtime::{Builder, Handle};
use tokio::task::{self, JoinError, JoinSet, LocalSet};
use tokio::time::{Instant, sleep, timeout};

/// On the paused clock, every detached task has ended after this long.
const LAST_TASK: Duration = Duration::from_secs(600);

/// Longer than Flyball's default stall threshold.
const STALL: Duration = Duration::from_millis(15);

type Boxed<T> = Pin<Box<dyn Future<Output = T> + Send>>;

#[derive(Clone)]
struct Scene {
    journal: Journal,
    /// When the program began, if its clock is paused.
    start: Option<Instant>,
    /// Long enough before the runtime began for any loop's ticks to be overdue.
    past: Instant,
}

/// Records how a step ended, even if that was by being dropped.
struct Witness {
    scene: Scene,
    id: u32,
    result: Option<String>,
}

impl Drop for Witness {
    fn drop(&mut self) {
        let result = self.result.as_deref().unwrap_or("dropped");
        let time = self.scene.start.map(|start| start.elapsed());
        let context = (Handle::try_current().is_ok(), task::try_id().is_some());
        let line = format!("step {}: {result} at {time:?} in {context:?}", self.id);
        self.scene.journal.write(line);
    }
}

struct OnDrop(Option<Box<dyn FnOnce() + Send>>);

impl Drop for OnDrop {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(|action| action());
    }
}

thread_local!(static AT_EXIT: Cell<OnDrop> = const { Cell::new(OnDrop(None)) });

pub fn run(program: Program, journal: Journal) {
    let mut builder = match program.flavor {
        Flavor::Paused | Flavor::CurrentThread => Builder::new_current_thread(),
        Flavor::Workers(_) => Builder::new_multi_thread(),
    };
    if let Flavor::Workers(count) = program.flavor {
        builder.worker_threads(count);
    }
    // Tokio's context must be older than the thread-local whose destructor uses it.
    drop(Handle::try_current());
    AT_EXIT.with(|_| ());

    let past = Instant::from_std(std::time::Instant::now() - Duration::from_secs(1));
    let is_paused = program.flavor == Flavor::Paused;
    let runtime = builder.enable_all().start_paused(is_paused);
    let runtime = runtime.build().unwrap();
    let start = is_paused.then(|| runtime.block_on(async { Instant::now() }));
    let scene = Scene {
        journal,
        start,
        past,
    };
    for main in program.mains {
        let journal = scene.journal.clone();
        let try_to_block = move || journal.write(leaves::misuse(Misuse::DropRuntime));
        let destructor = OnDrop(Some(Box::new(try_to_block)));
        runtime.block_on(with_destructor(scene.clone().locals(main), destructor));
    }
    let finish = move || {
        let rest = if is_paused { LAST_TASK } else { Duration::ZERO };
        runtime.block_on(async { sleep(rest).await });
        // The runtime drops this task.
        drop(runtime.spawn(scene.step(Step {
            id: 0,
            action: Action::Forever,
        })));
    };
    if program.ends_in_a_destructor {
        AT_EXIT.set(OnDrop(Some(Box::new(finish))));
    } else {
        finish();
    }
}

/// Unlike an async block, this keeps `destructor` until it is dropped itself.
fn with_destructor<F: Future + Unpin>(
    mut future: F,
    destructor: OnDrop,
) -> impl Future<Output = F::Output> {
    poll_fn(move |cx| {
        let _kept = &destructor;
        Pin::new(&mut future).poll(cx)
    })
}

fn ms(span: Span) -> Duration {
    Duration::from_millis(span)
}

fn describe<T: Debug>(joined: Result<T, JoinError>) -> String {
    match joined.map_err(JoinError::try_into_panic) {
        Ok(output) => format!("{output:?}"),
        Err(Ok(panic)) => format!("panic: {}", gist(&*panic)),
        Err(Err(_)) => "cancelled".to_owned(),
    }
}

fn attempt<T: Debug>(body: impl FnOnce() -> T) -> String {
    let result = catch_unwind(AssertUnwindSafe(body));
    format!("{:?}", result.map_err(|panic| gist(&*panic)))
}

impl Scene {
    fn locals(self, steps: Vec<Local>) -> Pin<Box<dyn Future<Output = ()>>> {
        Box::pin(async move {
            for step in steps {
                self.local(step).await;
            }
        })
    }

    async fn local(&self, step: Local) {
        match step {
            Local::Step(step) => _ = self.step(step).await,
            Local::Enter(steps) => {
                let handle = Handle::current();
                let _guard = handle.enter();
                self.clone().locals(steps).await;
            }
            Local::Set {
                tasks,
                main,
                main_is_a_task,
                leaves_a_task,
            } => {
                let set = LocalSet::new();
                let spawn = |step| set.spawn_local(self.step(step));
                let tasks: Vec<_> = tasks.into_iter().map(spawn).collect();
                let main = self.clone().locals(main);
                if main_is_a_task {
                    let task = async { task::spawn_local(main).await };
                    set.run_until(task).await.unwrap();
                } else {
                    set.run_until(main).await;
                }
                if leaves_a_task {
                    let left = set.spawn_local(pending::<()>());
                    for task in tasks {
                        set.run_until(task).await.unwrap();
                    }
                    drop(set);
                    self.journal.write(describe(left.await));
                } else {
                    set.await;
                }
            }
        }
    }

    /// The future of a step, which gives the step's id.
    fn step(&self, Step { id, action }: Step) -> Boxed<u32> {
        let scene = self.clone();
        let mut witness = Witness {
            scene: self.clone(),
            id,
            result: None,
        };
        Box::pin(async move {
            witness.result = Some(scene.act(action).await);
            drop(witness);
            id
        })
    }

    /// Each arm is a future of its own, to keep the stack of a debug build shallow.
    fn act(self, action: Action) -> Boxed<String> {
        macro_rules! outcome {
            ($body:expr) => {
                Box::pin(async move {
                    let outcome = $body;
                    format!("{outcome:?}")
                })
            };
        }
        let past = self.past;
        match action {
            Action::Forever => Box::pin(pending()),
            Action::Sleep(span) => outcome!(sleep(ms(span)).await),
            Action::Yield(count) => outcome!(leaves::yields(count).await),
            Action::Drain(source, count) => outcome!(sources::drain(source, count, past).await),
            Action::DrainTooLate(source, count) => {
                outcome!(sources::drain_too_late(source, count, past).await)
            }
            Action::DrainBesideReady(source, count) => {
                outcome!(sources::drain_beside_ready(source, count, past).await)
            }
            Action::SpinAborted(source) => outcome!(sources::spin_aborted(source, past).await),
            Action::CountBudget(kinds) => outcome!(sources::count_budget(kinds, past).await),
            Action::Interval {
                period,
                missed,
                lags,
                resets,
            } => outcome!(leaves::ticks(period, missed, lags, resets).await),
            Action::Reset { from, to } => outcome!(leaves::reset(from, to, past).await),
            Action::Channel {
                capacity,
                producers,
                messages,
            } => outcome!(leaves::channel(capacity, producers, messages).await),
            Action::Socket(count) => outcome!(leaves::socket(count).await),
            Action::File => outcome!(leaves::file().await),
            Action::Compute(polls) => outcome!(leaves::compute(polls).await),
            Action::Stall => outcome!(std::thread::sleep(STALL)),
            Action::Misuse(misuse) => outcome!(leaves::misuse(misuse)),
            Action::Large => outcome!(leaves::large().await),
            Action::Sequence(steps) => outcome!(for step in steps {
                self.step(step).await;
            }),
            Action::Join(steps) => {
                let [first, second] = steps.map(|step| self.step(step));
                outcome!(tokio::join!(first, second))
            }
            Action::Select(steps, delay) => {
                let [first, second] = steps.map(|step| self.step(step));
                outcome!(tokio::select! {
                    id = first => id,
                    id = async { sleep(ms(delay)).await; second.await } => id,
                })
            }
            Action::Timeout(step, limit) => outcome!(timeout(ms(limit), self.step(*step)).await),
            Action::Unconstrained(step) => {
                outcome!(task::coop::unconstrained(self.step(*step)).await)
            }
            Action::Spawn(step, fate) => Box::pin(self.spawn(*step, fate)),
            Action::JoinSet(steps, fate) => outcome!(self.join_set(steps, fate).await),
            Action::BlockOn(step, blocker) => Box::pin(self.block_on(*step, blocker)),
            Action::Nested(program) => {
                let job = move || run(*program, self.journal);
                outcome!(describe(task::spawn_blocking(job).await))
            }
        }
    }

    async fn spawn(self, step: Step, fate: Fate) -> String {
        let step = self.step(step);
        let future = Box::pin(async move {
            let id = step.await;
            assert!(!matches!(fate, Fate::Panics), "step {id} is over");
            id
        });
        let check = move || assert!(!matches!(fate, Fate::PanicsWhenDropped), "dropped");
        // A second panic, in a destructor, would end the process.
        let destructor = OnDrop(Some(Box::new(move || {
            if !std::thread::panicking() {
                check();
            }
        })));
        let task = tokio::spawn(with_destructor(future, destructor));
        match fate {
            Fate::Joined | Fate::Panics | Fate::PanicsWhenDropped => {}
            Fate::Detached => return "detached".to_owned(),
            Fate::AbortedAfter(span) => {
                sleep(ms(span)).await;
                task.abort();
            }
        }
        describe(task.await)
    }

    async fn join_set(self, steps: Vec<Step>, fate: SetFate) -> Vec<String> {
        let mut set = JoinSet::new();
        let (running, mut all_ended) = tokio::sync::mpsc::channel::<()>(1);
        for step in steps {
            let (step, running) = (self.step(step), running.clone());
            set.spawn(async move { (step.await, drop(running)).0 });
        }
        drop(running);
        let mut results = Vec::new();
        match fate {
            SetFate::Joined => {}
            SetFate::Collected => {
                all_ended.recv().await;
                while !set.is_empty() {
                    results.extend(set.try_join_next().map(describe));
                    task::yield_now().await;
                }
            }
            SetFate::ShutDownAfter(span) => {
                sleep(ms(span)).await;
                set.shutdown().await;
            }
            SetFate::AbortedAfter(span) => {
                sleep(ms(span)).await;
                set.abort_all();
            }
            SetFate::DroppedAfter(span) => {
                sleep(ms(span)).await;
                return results;
            }
        }
        while let Some(joined) = set.join_next().await {
            results.push(describe(joined));
        }
        results.sort();
        results
    }

    async fn block_on(self, step: Step, blocker: Blocker) -> String {
        let (handle, step) = (Handle::current(), self.step(step));
        let job = move || handle.block_on(step);
        match blocker {
            Blocker::SpawnBlocking => describe(task::spawn_blocking(job).await),
            // In a task: on tokio, a `block_on` inside another can swallow the outer one's wake.
            Blocker::BlockInPlace => {
                describe(tokio::spawn(async { task::block_in_place(job) }).await)
            }
        }
    }
}
