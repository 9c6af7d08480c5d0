//! tokio-stream's wrappers and its combinators that use timers.

use std::time::{Duration, Instant};

use tokio::sync::{broadcast, mpsc};
use tokio_stream::wrappers::{BroadcastStream, ReceiverStream};
use tokio_stream::{StreamExt, iter, pending};

use crate::harness::on_each_flavor;

const MOMENT: Duration = Duration::from_millis(5);

#[test]
fn channels_merge_as_streams() {
    on_each_flavor(async || {
        let (evens, even_receiver) = mpsc::channel(1);
        let (odds, odd_receiver) = broadcast::channel(500);
        tokio::spawn(async move {
            for number in (0..1000).step_by(2) {
                evens.send(number).await.unwrap();
                odds.send(number + 1).unwrap();
            }
        });
        let odds = BroadcastStream::new(odd_receiver).map(Result::unwrap);
        let mut all: Vec<_> = odds
            .merge(ReceiverStream::new(even_receiver))
            .collect()
            .await;
        all.sort_unstable();
        assert_eq!(all, Vec::from_iter(0..1000));
    });
}

#[test]
fn throttle_spaces_items() {
    on_each_flavor(async || {
        let start = Instant::now();
        let items: Vec<_> = iter(1..=4).throttle(MOMENT).collect().await;
        assert_eq!(items, [1, 2, 3, 4]);
        assert!(start.elapsed() >= 3 * MOMENT);
    });
}

#[test]
fn timeouts_fire_on_a_stream_that_stalls() {
    on_each_flavor(async || {
        let stalling = || iter([1, 2]).chain(pending());
        let items = stalling().timeout(MOMENT).map(Result::ok).take(3);
        assert_eq!(items.collect::<Vec<_>>().await, [Some(1), Some(2), None]);
        let chunks = stalling().chunks_timeout(10, MOMENT).take(1);
        assert_eq!(chunks.collect::<Vec<_>>().await, [[1, 2]]);
    });
}

/// On the rename route the library's `Interval` and clock are tokio's.
#[cfg(feature = "whole-tree")]
#[tokio::test(start_paused = true)]
async fn an_interval_stream_follows_the_paused_clock() {
    let start = tokio::time::Instant::now();
    let hourly = tokio::time::interval(Duration::from_secs(3600));
    let ticks = tokio_stream::wrappers::IntervalStream::new(hourly).take(3);
    let seconds: Vec<_> = ticks.map(|tick| (tick - start).as_secs()).collect().await;
    assert_eq!(seconds, [0, 3600, 7200]);
}
