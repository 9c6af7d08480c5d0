//! Heavy work. It is a count of passes through some arithmetic, never a wait for the clock, so a
//! thread that is suspended makes no progress.

use std::hint::black_box;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// Work is done and counted in pieces of this length.
const STEP: Duration = Duration::from_micros(20);
/// Samples are short and the median is taken, so a stall spoils only a few.
const SAMPLES: usize = 501;
const PASSES_A_SAMPLE: u32 = 100_000;

static STEPS_DONE: AtomicU32 = AtomicU32::new(0);

/// A core's speed. It is measured once and given to every server, so that all do the same work.
#[derive(Clone, Copy)]
pub struct Speed {
    pub passes_a_step: u32,
}

impl Speed {
    pub fn measure() -> Self {
        let mut samples = [(); SAMPLES].map(|()| {
            let start = Instant::now();
            arithmetic(PASSES_A_SAMPLE);
            start.elapsed()
        });
        samples.sort_unstable();
        let passes = f64::from(PASSES_A_SAMPLE) * STEP.div_duration_f64(samples[SAMPLES / 2]);
        Self {
            passes_a_step: passes.round() as u32,
        }
    }

    /// Does the arithmetic that takes `length` on an undisturbed core.
    pub fn compute(self, length: Duration) {
        for _ in 0..length.as_nanos().div_ceil(STEP.as_nanos()) {
            arithmetic(self.passes_a_step);
            STEPS_DONE.fetch_add(1, Relaxed);
        }
    }
}

/// All the work of this process so far.
pub fn done() -> Duration {
    STEP * STEPS_DONE.load(Relaxed)
}

/// Each pass waits for the last one's result, so its cost does not depend on caches or on where a
/// build puts the loop.
#[inline(never)]
fn arithmetic(passes: u32) {
    let mut carried = black_box(1_u64);
    for _ in 0..passes {
        carried = carried.wrapping_mul(carried | 1).rotate_left(1);
    }
    black_box(carried);
}
