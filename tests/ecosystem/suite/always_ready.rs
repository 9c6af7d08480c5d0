//! A loop whose awaits never wait still yields, and keeps to its share. On the virtual clock.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use flyball::Group;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::loopback::connected_pair;

const STEP: Duration = Duration::from_micros(10);
/// The steps of both tasks together. The greedy one has input enough to take them all.
const STEPS: u32 = 40_000;
/// Tokio's cooperative budget makes a poll 128 steps long, and a share is exact to a few polls.
const TOLERANCE: u32 = 3 * 128;

/// The CPU time that the two tasks compete for.
#[derive(Clone, Default)]
struct Steps(Arc<AtomicU32>);

impl Steps {
    fn take_one(&self) -> bool {
        flyball::time::consume(STEP);
        self.0.fetch_add(1, Relaxed) < STEPS
    }
}

/// Runs `greedy`, which returns its steps, at weight 1 beside a yielding task at weight 3.
async fn assert_gets_a_quarter<F>(greedy: impl FnOnce(Steps) -> F)
where
    F: Future<Output = u32> + Send + 'static,
{
    let steps = Steps::default();
    let group = |name, weight| Group::builder(name).weight(weight).build();
    let greedy = group("greedy", 1).spawn(greedy(steps.clone()));
    group("polite", 3).spawn(async move {
        while steps.take_one() {
            tokio::task::yield_now().await;
        }
    });
    let taken = greedy.await.unwrap();
    let error = taken.abs_diff(STEPS / 4);
    assert!(error <= TOLERANCE, "it took {taken} of {STEPS} steps");
}

#[tokio::test(start_paused = true)]
async fn a_loop_over_a_full_channel() {
    let (sender, mut receiver) = tokio::sync::mpsc::unbounded_channel();
    (0..STEPS).for_each(|_| sender.send(()).unwrap());
    drop(sender);
    assert_gets_a_quarter(async move |steps| {
        let mut taken = 0;
        while receiver.recv().await.is_some() && steps.take_one() {
            taken += 1;
        }
        taken
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_loop_over_a_full_socket() {
    let (mut near, mut far) = connected_pair().await;
    let mut input = vec![0; STEPS as usize];
    near.write_all(&input).await.unwrap();
    drop(near);
    while far.peek(&mut input).await.unwrap() < input.len() {}
    assert_gets_a_quarter(async move |steps| {
        let mut taken = 0;
        while far.read_u8().await.is_ok() && steps.take_one() {
            taken += 1;
        }
        taken
    })
    .await;
}
