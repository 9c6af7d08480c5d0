//! Timers are never early, and extremes break nothing.

use std::future::pending;
use std::pin::pin;
use std::time::Duration;

use flyball::time::{self, Instant, interval, sleep, sleep_until, timeout};
use flyball::{JoinSet, spawn};
use flyball_tests::{in_each_flavor, on_each_flavor, poll_once, wake_self};
use futures::FutureExt;

const MILLISECOND: Duration = Duration::from_millis(1);
const YEAR: Duration = Duration::from_secs(365 * 24 * 60 * 60);

#[test]
fn no_timer_is_early_by_the_system_clock() {
    in_each_flavor(async |_| {
        let mut tasks = JoinSet::new();
        for step in 0..200 {
            let delay = Duration::from_nanos(1 + step * step * 251);
            tasks.spawn(async move {
                let start = std::time::Instant::now();
                sleep(delay).await;
                assert!(start.elapsed() >= delay, "sleep of {delay:?}");
                timeout(delay, pending::<()>()).await.unwrap_err();
                assert!(start.elapsed() >= 2 * delay, "timeout of {delay:?}");
                let mut ticks = interval(delay);
                for _ in 0..2 {
                    assert!(ticks.tick().await.into_std() <= std::time::Instant::now());
                }
            });
        }
        tasks.join_all().await;
    });
}

#[test]
fn extreme_durations_saturate() {
    in_each_flavor(async |_| {
        let just_too_many_nanos = Duration::from_nanos(u64::MAX) + Duration::from_nanos(2);
        for extreme in [Duration::MAX, Duration::MAX / 4, just_too_many_nanos] {
            timeout(MILLISECOND, sleep(extreme)).await.unwrap_err();
            timeout(extreme, sleep(MILLISECOND)).await.unwrap();
            let mut ticks = interval(extreme);
            ticks.tick().await;
            timeout(MILLISECOND, ticks.tick()).await.unwrap_err();
            ticks.reset_after(extreme);
            timeout(MILLISECOND, ticks.tick()).await.unwrap_err();
            if let Some(far) = Instant::now().checked_add(extreme) {
                timeout(MILLISECOND, sleep_until(far)).await.unwrap_err();
            }
        }
    });
}

#[test]
fn a_deadline_from_before_the_runtime_has_passed() {
    on_each_flavor(|flavor| {
        let now = Instant::now();
        let long_ago = now.checked_sub(50 * YEAR).unwrap_or(now);
        flavor.runtime().block_on(async {
            for past in [now, long_ago] {
                sleep_until(past).await;
                assert_eq!(past - Instant::now(), Duration::ZERO);
            }
        });
    });
}

#[test]
fn a_nearer_timer_ends_a_park_for_a_far_one() {
    in_each_flavor(async |_| {
        let far = spawn(sleep(Duration::MAX));
        for _ in 0..20 {
            // Armed by a thread that is no worker, while the workers sleep.
            let near = flyball::task::spawn_blocking(|| {
                futures::executor::block_on(sleep(MILLISECOND / 10));
            });
            near.await.unwrap();
        }
        assert!(!far.is_finished());
    });
}

#[test]
fn a_reset_moves_an_armed_timer_both_ways() {
    in_each_flavor(async |_| {
        let mut timer = pin!(sleep(YEAR));
        assert!(poll_once(&mut timer).await.is_pending());
        timer.as_mut().reset(Instant::now() + MILLISECOND);
        timer.as_mut().await;
        timer.as_mut().reset(Instant::now() + MILLISECOND);
        let _ = poll_once(&mut timer).await;
        timer.as_mut().reset(Instant::now() + YEAR);
        timeout(3 * MILLISECOND, timer).await.unwrap_err();
    });
}

#[test]
fn a_timer_wakes_the_task_that_it_moved_to() {
    in_each_flavor(async |_| {
        let mut timer = Box::pin(sleep(5 * MILLISECOND));
        let _ = poll_once(&mut timer).await;
        let deadline = timer.deadline();
        spawn(timer).await.unwrap();
        assert!(Instant::now() >= deadline);
    });
}

#[test]
fn a_sleep_polled_in_a_tight_loop_ends() {
    async fn poll_tightly() {
        let mut timer = pin!(sleep(MILLISECOND));
        while timer.as_mut().now_or_never().is_none() {}
        let mut timer = pin!(sleep(MILLISECOND));
        while poll_once(&mut timer).await.is_pending() {
            wake_self().await;
        }
        assert!(timer.is_elapsed());
    }
    in_each_flavor(async |_| {
        poll_tightly().await;
        spawn(poll_tightly()).await.unwrap();
    });
}

#[test]
fn a_timeout_ends_a_future_that_is_always_busy() {
    in_each_flavor(async |_| {
        let busy = async {
            loop {
                sleep(Duration::ZERO).await;
            }
        };
        let task = spawn(async { timeout(MILLISECOND, busy).await.is_err() });
        assert!(task.await.unwrap());
    });
}

#[flyball::test(start_paused = true)]
async fn years_of_uptime_with_a_far_timer_pending_break_nothing() {
    let start = Instant::now();
    let far = spawn(sleep(40 * YEAR));
    let never = spawn(sleep(Duration::MAX));
    for _ in 0..39 {
        time::advance(YEAR).await;
        let before = Instant::now();
        sleep(Duration::from_micros(10)).await;
        assert_eq!(before.elapsed(), Duration::from_micros(10));
        assert!(!far.is_finished());
    }
    far.await.unwrap();
    assert_eq!(start.elapsed(), 40 * YEAR);
    assert!(!never.is_finished());
}

#[flyball::test]
async fn time_never_steps_back_between_the_two_clocks() {
    let mut latest = Instant::now();
    let mut check = || {
        let now = Instant::now();
        assert!(now >= latest);
        latest = now;
    };
    for _ in 0..10 {
        time::pause();
        check();
        time::advance(YEAR).await;
        check();
        time::resume();
        check();
        let before = Instant::now();
        sleep(MILLISECOND).await;
        assert!(before.elapsed() >= MILLISECOND);
        check();
    }
}
