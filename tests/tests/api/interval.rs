//! `Interval`, exactly, on the virtual clock.

use std::time::Duration;

use flyball::time::MissedTickBehavior::{self, Burst, Delay, Skip};
use flyball::time::{Instant, advance, interval, interval_at, timeout};
use flyball_tests::panic_of;

fn micros(count: u64) -> Duration {
    Duration::from_micros(count)
}

/// When the next four ticks are due, if the one after the first is only asked for at `resume`.
async fn ticks_after_a_stall(behavior: MissedTickBehavior, period: u64, resume: u64) -> [u128; 4] {
    let mut ticks = interval(micros(period));
    ticks.set_missed_tick_behavior(behavior);
    let start = ticks.tick().await;
    advance(micros(resume)).await;
    let mut due = [0; 4];
    for slot in &mut due {
        let tick = ticks.tick().await;
        assert_eq!(Instant::now(), tick.max(start + micros(resume)));
        *slot = (tick - start).as_micros();
    }
    due
}

#[flyball::test(start_paused = true)]
async fn each_behavior_recovers_from_a_missed_tick_in_its_way() {
    for (behavior, due) in [
        (Burst, [10_000, 20_000, 30_000, 40_000]),
        (Delay, [10_000, 43_000, 53_000, 63_000]),
        (Skip, [10_000, 40_000, 50_000, 60_000]),
    ] {
        assert_eq!(ticks_after_a_stall(behavior, 10_000, 33_000).await, due);
    }
}

#[flyball::test(start_paused = true)]
async fn a_tick_up_to_five_milliseconds_late_is_not_missed() {
    assert_eq!(ticks_after_a_stall(Delay, 10_000, 15_000).await[1], 20_000);
    assert_eq!(ticks_after_a_stall(Delay, 10_000, 15_001).await[1], 25_001);
}

#[flyball::test(start_paused = true)]
async fn a_short_period_tolerates_only_five_periods() {
    assert_eq!(ticks_after_a_stall(Skip, 100, 600).await[1], 200);
    assert_eq!(ticks_after_a_stall(Skip, 100, 650).await[1], 700);
    assert_eq!(ticks_after_a_stall(Delay, 100, 650).await[1], 750);
}

#[flyball::test(start_paused = true)]
async fn resets_move_the_next_tick() {
    let start = Instant::now();
    let mut ticks = interval_at(start + micros(50), micros(100));
    assert_eq!(ticks.period(), micros(100));
    assert_eq!(ticks.missed_tick_behavior(), Burst);
    assert_eq!(ticks.tick().await, start + micros(50));
    advance(micros(10)).await;
    ticks.reset();
    assert_eq!(ticks.tick().await, start + micros(160));
    ticks.reset_immediately();
    assert_eq!(ticks.tick().await, start + micros(160));
    ticks.reset_after(micros(7));
    assert_eq!(ticks.tick().await, start + micros(167));
    ticks.reset_at(start + micros(1000));
    assert_eq!(ticks.tick().await, start + micros(1000));
    assert_eq!(ticks.tick().await, start + micros(1100));
}

#[flyball::test(start_paused = true)]
async fn a_cancelled_wait_loses_no_tick() {
    let mut ticks = interval(micros(100));
    let start = ticks.tick().await;
    timeout(micros(40), ticks.tick()).await.unwrap_err();
    assert_eq!(ticks.tick().await, start + micros(100));
}

#[flyball::test]
async fn a_zero_period_panics() {
    let message = panic_of(|| interval(Duration::ZERO));
    assert_eq!(message, "`period` must be non-zero.");
}
