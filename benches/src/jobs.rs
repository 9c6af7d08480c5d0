//! Jobs that only compute, and arrive whether or not earlier ones have ended.

use std::hint::black_box;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// Jobs of one length, which arrive at random.
#[derive(Clone, Copy, Debug)]
pub struct Stream {
    /// The passes through some arithmetic that each makes.
    pub passes: u64,
    /// The mean time between two. With none, all arrive at once.
    pub spacing: Duration,
    /// How many there are.
    pub jobs: usize,
    /// The memory that each holds while it computes.
    pub bytes: usize,
    /// It decides the times.
    pub seed: u64,
}

/// What became of a stream.
#[derive(Debug)]
pub struct Served {
    /// From each job's arrival to its end.
    pub latencies: Vec<Duration>,
    /// From the first arrival to the last end.
    pub elapsed: Duration,
    /// The most jobs that had begun and not ended.
    pub most_at_once: usize,
}

/// Work that takes the same CPU time however it is scheduled.
fn compute(passes: u64) {
    (0..passes).fold(1_u64, |state, pass| black_box(state.rotate_left(5) ^ pass));
}

/// The passes through some arithmetic that take a second on this machine, at its best.
pub fn passes_a_second() -> f64 {
    const PASSES: u64 = 2_000_000;
    let time = |_| {
        let start = Instant::now();
        compute(PASSES);
        start.elapsed()
    };
    PASSES as f64 / (0..30).map(time).min().unwrap_or_default().as_secs_f64()
}

static UNDER_WAY: AtomicUsize = AtomicUsize::new(0);

impl Stream {
    /// Has `spawn` start each job when it falls due, and `join` wait for it.
    pub(crate) fn serve<H>(
        self,
        spawn: impl Fn(Job) -> H,
        join: impl Fn(H) -> (Duration, usize),
    ) -> Served {
        let (start, mut random) = (Instant::now(), fastrand::Rng::with_seed(self.seed));
        let mut due = start;
        let arrive = |_| {
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            let handle = spawn(Job(self, due));
            due += self.spacing.mul_f64(-(1.0 - random.f64()).ln());
            handle
        };
        let handles = Vec::from_iter((0..self.jobs).map(arrive));
        let (latencies, at_once): (_, Vec<_>) = handles.into_iter().map(join).unzip();
        Served {
            latencies,
            elapsed: start.elapsed(),
            most_at_once: at_once.into_iter().max().unwrap_or(0),
        }
    }
}

/// One job, with the time at which it fell due.
pub(crate) struct Job(Stream, Instant);

impl Job {
    /// Returns its latency, and how many were under way with it.
    pub(crate) fn run(self) -> (Duration, usize) {
        let at_once = UNDER_WAY.fetch_add(1, Relaxed) + 1;
        let buffer = black_box(vec![1_u8; self.0.bytes]);
        compute(self.0.passes);
        drop(buffer);
        UNDER_WAY.fetch_sub(1, Relaxed);
        (self.1.elapsed(), at_once)
    }
}
