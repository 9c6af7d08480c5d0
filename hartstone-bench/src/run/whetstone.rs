//! Whetstone-style arithmetic, calibrated against the clock.

use std::hint::black_box;
use std::time::{Duration, Instant};

/// Samples are short and the median is taken, so a stall spoils only a few.
const SAMPLES: usize = 101;
const PASSES_A_SAMPLE: u64 = 1_000;

/// Just under a half, so that the array's values neither grow nor vanish.
const DAMPING: f64 = 0.499_975;

/// A CPU's speed at the arithmetic. Work is a count of passes, never a wait
/// for the clock, so time that a job loses is not counted as progress.
#[derive(Clone, Copy, Debug)]
pub struct Whetstone {
    passes_a_second: f64,
}

impl Whetstone {
    pub fn calibrate() -> Self {
        let took = median_time(|| compute(PASSES_A_SAMPLE));
        Self {
            passes_a_second: PASSES_A_SAMPLE as f64 / took.as_secs_f64(),
        }
    }

    /// How long `work` takes now.
    pub fn time(self, work: Duration) -> Duration {
        median_time(|| self.compute_for(work))
    }

    /// Does the arithmetic that took `work` when calibrated.
    pub fn compute_for(self, work: Duration) {
        compute((work.as_secs_f64() * self.passes_a_second).round() as u64);
    }
}

fn median_time(action: impl Fn()) -> Duration {
    let mut samples = [(); SAMPLES].map(|()| {
        let start = Instant::now();
        action();
        start.elapsed()
    });
    samples.sort_unstable();
    samples[SAMPLES / 2]
}

/// Each pass feeds the next, so none can be dropped or overlapped, and every
/// pass sees nearly the same values, so each costs the same.
#[inline(never)]
fn compute(passes: u64) {
    let mut carried = black_box(0.5);
    for _ in 0..passes {
        carried = pass(carried);
    }
    black_box(carried);
}

/// Whetstone's mix: array elements, trigonometry and standard functions.
fn pass(carried: f64) -> f64 {
    let mut array = [carried, -1.0, -1.0, -1.0];
    for index in 0..array.len() {
        let sum: f64 = array.iter().sum();
        array[index] = (sum - 2.0 * array[array.len() - 1 - index]) * DAMPING;
    }
    let angle = array[array.len() - 1];
    let turned = (angle.sin() * angle.cos()).atan();
    ((1.0 + turned.abs()).ln() * DAMPING).exp().sqrt() * DAMPING
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_values_settle_far_from_overflow_and_subnormals() {
        let settled = (0..100).fold(0.5, |carried, _| pass(carried));
        assert!((0.1..1.0).contains(&settled), "{settled}");
        assert!((pass(settled) - settled).abs() < 1e-9);
    }
}
