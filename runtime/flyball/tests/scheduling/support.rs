use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use flyball::{Builder, time};

pub const fn us(micros: u64) -> Duration {
    Duration::from_micros(micros)
}

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub fn paused() -> Builder {
    let mut builder = Builder::new_current_thread();
    builder.start_paused(true).round(ms(1));
    builder
}

pub fn run<F: Future>(future: F) -> F::Output {
    paused().build().unwrap().block_on(future)
}

/// Counts the virtual time that some tasks consume.
#[derive(Clone, Default)]
pub struct Usage(Arc<AtomicU64>);

impl Usage {
    pub fn consume(&self, duration: Duration) {
        time::consume(duration);
        self.0.fetch_add(duration.as_nanos() as u64, Relaxed);
    }

    /// Returns the time since the last call.
    pub fn take(&self) -> Duration {
        Duration::from_nanos(self.0.swap(0, Relaxed))
    }

    /// A task that always wants the CPU, in polls of the given length.
    pub fn hog(&self, poll: Duration) -> impl Future<Output = ()> + use<> {
        let usage = self.clone();
        async move {
            loop {
                usage.consume(poll);
                flyball::yield_now().await;
            }
        }
    }
}

pub fn usages<const N: usize>() -> [Usage; N] {
    std::array::from_fn(|_| Usage::default())
}

/// The fraction of the coming `window` that each gets.
pub async fn shares(usages: &[Usage], window: Duration) -> Vec<f64> {
    usages.iter().for_each(|usage| _ = usage.take());
    let start = time::Instant::now();
    time::sleep(window).await;
    usages
        .iter()
        .map(|usage| usage.take().div_duration_f64(start.elapsed()))
        .collect()
}

#[track_caller]
pub fn assert_near(got: &[f64], expected: &[f64], tolerance: f64) {
    assert_eq!(got.len(), expected.len());
    let near = got
        .iter()
        .zip(expected)
        .all(|(got, expected)| (got - expected).abs() <= tolerance);
    assert!(
        near,
        "got {got:.4?}, expected {expected:.4?} within {tolerance}"
    );
}
