//! No policy, however wrong, loses a task, moves one to another thread or hangs a runtime.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use flyball::control::{Arrival, Bcc, Intervention, Nanos, Psc, Round, Standing};
use flyball::task::{Runnable, spawn_local};
use flyball::{Builder, Handle, JoinSet, time, yield_now};
use futures::StreamExt;

use crate::support::*;

fn every_task_finishes(builder: &mut Builder) {
    let task = |_| async {
        for _ in 0..20 {
            time::consume(us(300));
            yield_now().await;
        }
    };
    let all = async { JoinSet::from_iter((0..5).map(task)).join_all().await };
    assert_eq!(builder.build().unwrap().block_on(all).len(), 5);
}

/// Passes each task through a function, and keeps what that gives back.
struct Filter<F>(F, Vec<Runnable>);

impl<F: FnMut(Runnable) -> Option<Runnable> + Send + 'static> Psc<Runnable> for Filter<F> {
    fn push(&mut self, task: Runnable, _: Arrival, _: Nanos) {
        self.1.extend((self.0)(task));
    }

    fn pop(&mut self, _: Nanos) -> Option<Runnable> {
        self.1.pop()
    }
}

#[test]
fn a_psc_that_drops_tasks_or_panics_loses_none() {
    every_task_finishes(paused().psc(|| Filter(|_| None, Vec::new())));
    every_task_finishes(paused().psc(|| Filter(|_| panic!("in push"), Vec::new())));
    every_task_finishes(paused().psc(|| -> Filter<fn(_) -> _> { panic!("in the factory") }));
}

#[test]
fn a_bcc_that_panics_or_answers_nonsense_loses_no_task() {
    struct Answers(fn() -> f64);

    impl Bcc for Answers {
        fn regulate(&mut self, _: &Round) -> f64 {
            self.0()
        }

        fn budget(&self, _: &Standing) -> f64 {
            self.0()
        }

        fn resting_credit(&self, _: f64) -> f64 {
            self.0()
        }

        fn overdraft(&self) -> Option<f64> {
            Some(self.0())
        }

        fn total_weight(&self) -> f64 {
            self.0()
        }
    }

    let answers: [fn() -> f64; 6] = [
        || f64::NAN,
        || f64::INFINITY,
        || f64::NEG_INFINITY,
        || -1.0,
        || 0.0,
        || panic!(),
    ];
    for answer in answers {
        every_task_finishes(paused().bcc(move || Answers(answer)));
    }
}

#[test]
fn a_psc_cannot_take_a_local_task_to_another_thread() {
    static SLIPPED: Mutex<Vec<Runnable>> = Mutex::new(Vec::new());
    let slip = |task| {
        SLIPPED.lock().unwrap().push(task);
        None
    };
    let mut builder = paused();
    let local = builder.psc(move || Filter(slip, Vec::new()));
    let local = local.build_local(Default::default()).unwrap();
    let polled = Rc::new(Cell::new(false));
    let in_task = Rc::clone(&polled);
    local.block_on(async { drop(spawn_local(async move { in_task.set(true) })) });

    let receive = |_| SLIPPED.lock().unwrap().pop();
    let other = move || every_task_finishes(paused().psc(move || Filter(receive, Vec::new())));
    std::thread::spawn(other).join().unwrap();
    assert!(SLIPPED.lock().unwrap().is_empty() && !polled.get());
    local.block_on(yield_now());
    assert!(polled.get());
}

struct Calls<F>(F);

impl<F: FnMut() + Send + 'static> Intervention for Calls<F> {
    fn is_due(&mut self, _: &Round) -> bool {
        self.0();
        true
    }
}

#[test]
fn a_policy_may_wake_and_spawn() {
    let (rounds, ended) = futures::channel::mpsc::unbounded();
    let meddle = move || {
        let rounds = rounds.clone();
        Calls(move || {
            let rounds = rounds.clone();
            _ = rounds.unbounded_send("woken");
            flyball::spawn(async move { rounds.unbounded_send("spawned") });
        })
    };
    let runtime = paused().intervention(meddle).build().unwrap();
    runtime.spawn(Usage::default().hog(us(100)));
    let seen: Vec<_> = runtime.block_on(ended.take(10).collect());
    assert!(seen.contains(&"woken") && seen.contains(&"spawned"));
}

#[test]
fn a_policy_that_reads_its_runtime_panics_and_is_called_no_more() {
    let calls = Arc::new(AtomicUsize::new(0));
    let counted = Arc::clone(&calls);
    every_task_finishes(paused().intervention(move || {
        let calls = Arc::clone(&counted);
        Calls(move || {
            calls.fetch_add(1, Relaxed);
            Handle::current().snapshot();
        })
    }));
    assert_eq!(calls.load(Relaxed), 1);
}

#[test]
fn a_look_at_the_queue_does_not_touch_a_psc() {
    let (pushes, polls) = (Arc::new(AtomicUsize::new(0)), 6 * 200);
    let counted = Arc::clone(&pushes);
    let count = move || {
        let pushes = Arc::clone(&counted);
        Filter(
            move |task| (pushes.fetch_add(1, Relaxed), Some(task)).1,
            Vec::new(),
        )
    };
    let runtime = paused().psc(count).build().unwrap();
    let task = |_| async {
        for _ in 1..200 {
            Handle::current().snapshot();
            // A request for a review, which meets every waiting task.
            flyball::Group::current().set_limit(None);
            yield_now().await;
        }
    };
    let tasks = runtime.block_on(async { Vec::from_iter((0..6).map(task).map(flyball::spawn)) });
    runtime.block_on(futures::future::join_all(tasks));
    // The future of `block_on` wakes at most once for each task.
    assert!((polls..=polls + 6).contains(&pushes.load(Relaxed)));
}
