//! Loops over resources that are always ready yield, and keep to their share.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::Duration;

use flyball::Group;
use flyball::time::consume;
use flyball_tokio as tokio;
use tokio::runtime::Builder;
use tokio::task::coop::{consume_budget, poll_proceed, unconstrained};
use tokio::task::{LocalSet, block_in_place, spawn_local, yield_now};

const STEP: Duration = Duration::from_micros(5);

/// Spends what is left of tokio's budget, and says how much that was, or 1000 if there is no end.
async fn spend_budget() -> usize {
    std::future::poll_fn(|cx| {
        let units =
            (0..1000).take_while(|_| poll_proceed(cx).map(|u| u.made_progress()).is_ready());
        Poll::Ready(units.count())
    })
    .await
}

/// Asserts that a loop over `step`, with weight 1, gets a quarter of the time beside weight 3.
async fn assert_keeps_to_its_share<F>(step: impl Fn() -> F + Send + 'static)
where
    F: Future<Output = ()> + Send,
{
    let counts = Arc::new([AtomicU32::new(0), AtomicU32::new(0)]);
    let (ours, theirs) = (counts.clone(), counts.clone());
    tokio::spawn(async move {
        loop {
            step().await;
            consume(STEP);
            ours[0].fetch_add(1, Relaxed);
        }
    });
    Group::builder("other").weight(3).build().spawn(async move {
        loop {
            consume(STEP);
            theirs[1].fetch_add(1, Relaxed);
            flyball::checkpoint().await;
        }
    });
    tokio::time::sleep(Duration::from_secs(1)).await;
    let [ours, theirs] = [0, 1].map(|index| f64::from(counts[index].load(Relaxed)));
    let share = ours / (ours + theirs);
    assert!((share - 0.25).abs() < 0.01, "{share}");
}

#[tokio::test(start_paused = true)]
async fn a_loop_over_a_ready_channel_keeps_to_its_share() {
    assert_keeps_to_its_share(|| async {
        let (sender, mut receiver) = tokio::sync::mpsc::unbounded_channel();
        sender.send(()).unwrap();
        receiver.recv().await;
    })
    .await;
}

#[cfg(unix)]
#[tokio::test(start_paused = true)]
async fn a_loop_over_a_ready_socket_keeps_to_its_share() {
    let pair = Arc::new(tokio::net::UnixDatagram::pair().unwrap());
    assert_keeps_to_its_share(move || {
        let pair = pair.clone();
        async move {
            pair.0.send(b"x").await.unwrap();
            pair.1.recv(&mut [0]).await.unwrap();
        }
    })
    .await;
}

#[test]
fn each_poll_has_a_fresh_budget_even_without_io() {
    for mut builder in [Builder::new_current_thread(), Builder::new_multi_thread()] {
        builder.build().unwrap().block_on(async {
            assert_eq!(spend_budget().await, 128);
            let tasks: Vec<_> = (0..50).map(|_| tokio::spawn(spend_budget())).collect();
            for task in tasks {
                assert_eq!(task.await.unwrap(), 128);
            }
        });
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn block_in_place_lifts_the_budget_and_puts_it_back() {
    let task = tokio::spawn(async {
        spend_budget().await;
        let lock = tokio::sync::Mutex::new(());
        block_in_place(|| drop(lock.blocking_lock()));
        spend_budget().await
    });
    assert_eq!(task.await.unwrap(), 0);
}

#[tokio::test(start_paused = true)]
async fn unconstrained_lifts_the_budget_for_timers_too() {
    let other = tokio::spawn(async {});
    unconstrained(async {
        for _ in 0..1000 {
            consume_budget().await;
            tokio::time::sleep(Duration::ZERO).await;
        }
    })
    .await;
    assert!(!other.is_finished());
}

#[tokio::test]
async fn nothing_in_a_local_set_can_spend_the_budget_of_another_task() {
    let done = Rc::new(Cell::new(false));
    let local = LocalSet::new();
    local.spawn_local(async {
        loop {
            consume_budget().await;
        }
    });
    let greedy_root = async {
        let finished = done.clone();
        spawn_local(async move {
            consume_budget().await;
            finished.set(true);
        });
        for _ in 0..10 {
            spend_budget().await;
            yield_now().await;
        }
    };
    local.run_until(greedy_root).await;
    assert!(done.get());
}
