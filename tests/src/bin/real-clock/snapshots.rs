//! What a snapshot costs the workers, and how true its poll times are.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use flyball::Builder;
use flyball::runtime::Preemption;
use flyball_tests::spin;

use crate::report::{Report, Row};

const TASKS: usize = 100_000;
const PAIRS: usize = 30;
const LONGEST_PAUSE: Duration = Duration::from_millis(1);

const POLL_LENGTHS: [u64; 5] = [1, 5, 10, 100, 1000];
const TIME_AT_EACH_LENGTH: Duration = Duration::from_millis(300);
const TIMED_TASKS: u32 = 4;
const TOLERANCE: f64 = 0.02;
/// One reading of the clock ends a poll and starts the next, so a poll's time includes the
/// scheduler's work between them, which its task cannot see.
const SCHEDULER_TIME: Duration = Duration::from_nanos(150);

pub fn measure(report: &mut Report) {
    report.section("A worker's longest pause in a snapshot of 100,000 tasks");
    for (kind, runnable) in [("parked", 1), ("runnable", TASKS)] {
        pause(report, kind, runnable);
    }
    report.section("The snapshot's poll time over what the tasks measure");
    for micros in POLL_LENGTHS {
        let poll = Duration::from_micros(micros);
        let worst = worst_excess(poll);
        let most = TOLERANCE + SCHEDULER_TIME.div_duration_f64(poll);
        report.row(Row {
            figure: &format!("polls of {poll:?}, worst task"),
            flyball: format!("{:+.2}%", 100.0 * worst),
            tokio: None,
            target: &format!("{:+.1}% to {:+.1}%", -100.0 * TOLERANCE, 100.0 * most),
            met: (-TOLERANCE..=most).contains(&worst),
        });
    }
}

/// One worker, which leaves a core for the thread that takes the snapshots.
fn one_worker() -> Builder {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(1);
    builder
}

/// The longest time from one poll to the next.
struct Gaps {
    origin: Instant,
    last_poll: AtomicU64,
    longest: AtomicU64,
}

impl Gaps {
    fn note_poll(&self) {
        let now = self.origin.elapsed().as_nanos() as u64;
        let gap = now.saturating_sub(self.last_poll.swap(now, Relaxed));
        self.longest.fetch_max(gap, Relaxed);
    }

    fn longest_during(&self, body: impl FnOnce()) -> Duration {
        self.longest.store(0, Relaxed);
        body();
        // A gap is known only at the poll that ends it.
        let end = self.origin.elapsed().as_nanos() as u64;
        while self.last_poll.load(Relaxed) <= end {
            thread::yield_now();
        }
        Duration::from_nanos(self.longest.load(Relaxed))
    }
}

fn pause(report: &mut Report, kind: &str, runnable: usize) {
    let runtime = one_worker().build().expect("a runtime starts");
    let gaps = Arc::new(Gaps {
        origin: Instant::now(),
        last_poll: 0.into(),
        longest: 0.into(),
    });
    for index in 0..TASKS {
        let gaps = Arc::clone(&gaps);
        runtime.spawn(async move {
            if index >= runnable {
                pending::<()>().await;
            }
            loop {
                gaps.note_poll();
                flyball::yield_now().await;
            }
        });
    }
    while (runtime.handle().snapshot().tasks.iter()).any(|task| task.polls.count == 0) {}

    // Each snapshot is followed by a spin of the same length, which shows the machine's own noise.
    let (mut with, mut without, mut lengths) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..PAIRS {
        let start = Instant::now();
        with.push(
            gaps.longest_during(|| assert_eq!(runtime.handle().snapshot().tasks.len(), TASKS)),
        );
        let length = start.elapsed();
        without.push(gaps.longest_during(|| _ = spin(length)));
        lengths.push(length);
    }
    for samples in [&mut with, &mut without, &mut lengths] {
        samples.sort();
    }
    // Every snapshot does the same work, so a pause that it causes shows in the median. The worst
    // depends on when the kernel runs each thread, and is milliseconds without a snapshot too.
    report.row(Row {
        figure: &format!("{kind}, median of {PAIRS}"),
        flyball: format!("{:.0?}", with[PAIRS / 2]),
        tokio: None,
        target: &format!("at most {LONGEST_PAUSE:?}"),
        met: with[PAIRS / 2] <= LONGEST_PAUSE,
    });
    println!(
        "    worst {:.0?}; with no snapshot: median {:.0?}, worst {:.0?}; a snapshot takes {:.0?}",
        with[PAIRS - 1],
        without[PAIRS / 2],
        without[PAIRS - 1],
        lengths[PAIRS / 2]
    );
}

fn worst_excess(poll: Duration) -> f64 {
    // A preempted poll's time leaves out its wait, which the task's own clock includes.
    let runtime = one_worker().preemption(Preemption::Off).build();
    let runtime = runtime.expect("a runtime starts");
    let polls = TIME_AT_EACH_LENGTH.div_duration_f64(poll) as u32 / TIMED_TASKS;
    let timed = move || async move {
        let mut own = Duration::ZERO;
        for _ in 0..polls {
            own += spin(poll);
            flyball::yield_now().await;
        }
        let snapshot = flyball::Handle::current().snapshot();
        let id = flyball::task::id().to_string();
        let task = snapshot.tasks.iter().find(|task| task.id.to_string() == id);
        let counted = task.expect("a running task is listed").polls.time;
        counted.div_duration_f64(own) - 1.0
    };
    let tasks: Vec<_> = (0..TIMED_TASKS).map(|_| runtime.spawn(timed())).collect();
    let errors = tasks
        .into_iter()
        .map(|task| runtime.block_on(task).expect("a task ends"));
    errors.fold(0.0, |a: f64, b| if b.abs() > a.abs() { b } else { a })
}
