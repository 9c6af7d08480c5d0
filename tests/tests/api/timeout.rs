//! `Timeout` and `Instant`, exactly, on the virtual clock.

use std::future::{pending, ready};
use std::io;
use std::time::Duration;

use flyball::time::{Instant, advance, sleep, timeout, timeout_at};

const SECOND: Duration = Duration::from_secs(1);

#[flyball::test(start_paused = true)]
async fn it_elapses_at_its_deadline() {
    let start = Instant::now();
    let error = timeout(SECOND, pending::<()>()).await.unwrap_err();
    assert_eq!(start.elapsed(), SECOND);
    assert_eq!(error.to_string(), "deadline has elapsed");
    assert_eq!(io::Error::from(error).kind(), io::ErrorKind::TimedOut);
    let second = timeout_at(start + 3 * SECOND, pending::<()>());
    second.await.unwrap_err();
    assert_eq!(start.elapsed(), 3 * SECOND);
}

#[flyball::test(start_paused = true)]
async fn a_ready_future_wins_a_tie() {
    assert_eq!(timeout(Duration::ZERO, ready(1)).await, Ok(1));
    assert_eq!(timeout(SECOND, sleep(SECOND)).await, Ok(()));
}

#[flyball::test(start_paused = true)]
async fn the_longest_timeout_outlasts_the_longest_sleep() {
    assert_eq!(timeout(Duration::MAX, sleep(Duration::MAX)).await, Ok(()));
}

#[flyball::test]
async fn the_future_can_be_taken_back() {
    let mut limited = timeout(SECOND, ready(1));
    *limited.get_mut() = ready(2);
    assert_eq!(limited.get_ref().clone().await, 2);
    assert_eq!(limited.into_inner().await, 2);
}

#[flyball::test(start_paused = true)]
async fn instants_subtract_without_panicking() {
    let earlier = Instant::now();
    advance(SECOND).await;
    let mut later = Instant::now();
    assert_eq!(later.duration_since(earlier), SECOND);
    assert_eq!(earlier.duration_since(later), Duration::ZERO);
    assert_eq!(earlier.checked_duration_since(later), None);
    assert_eq!(later.checked_add(Duration::MAX), None);
    assert_eq!(later.checked_sub(SECOND), Some(earlier));
    later += SECOND;
    assert_eq!(later.elapsed(), Duration::ZERO);
    later -= 2 * SECOND;
    assert_eq!(later, Instant::from_std(earlier.into_std()));
    assert_eq!(format!("{later:?}"), format!("{:?}", later.into_std()));
}
