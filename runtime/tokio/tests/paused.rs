//! A paused clock, beside tokio's own timers and blocking threads.

use std::time::Duration;

use flyball_tokio as tokio;
use tokio::time::{self, Instant, sleep, timeout};

const SECOND: Duration = Duration::from_secs(1);

#[tokio::test(start_paused = true)]
async fn file_io_holds_the_clock() {
    let start = Instant::now();
    for _ in 0..20 {
        let manifest = timeout(SECOND, tokio::fs::read_to_string("Cargo.toml")).await;
        assert!(manifest.unwrap().unwrap().contains("flyball-tokio"));
    }
    assert_eq!(start.elapsed(), Duration::ZERO);
}

#[tokio::test(start_paused = true)]
async fn a_blocking_job_holds_tokios_timers_too() {
    let library = real_tokio::spawn(real_tokio::time::sleep(SECOND));
    let job = tokio::task::spawn_blocking(|| std::thread::sleep(Duration::from_millis(20)));
    job.await.unwrap();
    assert!(!library.is_finished());
}

#[tokio::test(start_paused = true)]
async fn send_timeout_runs_on_the_paused_clock() {
    let (sender, _receiver) = tokio::sync::mpsc::channel(1);
    sender.send(()).await.unwrap();
    let start = Instant::now();
    assert!(sender.send_timeout((), 3600 * SECOND).await.is_err());
    assert_eq!(start.elapsed(), 3600 * SECOND);
}

#[tokio::test(start_paused = true)]
async fn a_librarys_timers_interleave_with_ours() {
    let start = Instant::now();
    let library = real_tokio::spawn(async move {
        real_tokio::time::sleep(2 * SECOND).await;
        start.elapsed()
    });
    sleep(SECOND).await;
    assert!(!library.is_finished());
    let seen = timeout(60 * SECOND, library).await;
    assert_eq!(seen.unwrap().unwrap(), 2 * SECOND);
    assert_eq!(start.elapsed(), 2 * SECOND);
}

#[tokio::test(start_paused = true)]
async fn short_sleeps_are_exact_and_tokios_clock_keeps_step() {
    const SHORT: Duration = Duration::from_micros(130);
    let (ours, tokios) = (Instant::now(), real_tokio::time::Instant::now());
    for count in 1..=1000 {
        sleep(SHORT).await;
        assert_eq!(ours.elapsed(), SHORT * count);
        assert!(tokios.elapsed() - ours.elapsed() < Duration::from_millis(1));
    }
}

#[tokio::test]
async fn pause_advance_and_resume_move_both_clocks() {
    time::pause();
    let (ours, tokios) = (Instant::now(), real_tokio::time::Instant::now());
    time::advance(SECOND).await;
    assert_eq!([ours.elapsed(), tokios.elapsed()], [SECOND; 2]);

    time::resume();
    let start = std::time::Instant::now();
    real_tokio::time::sleep(Duration::from_millis(5)).await;
    assert!(start.elapsed() >= Duration::from_millis(4));
}

#[tokio::test(start_paused = true)]
async fn a_wake_from_another_thread_ends_a_wait_with_no_timer() {
    let start = Instant::now();
    let (sender, receiver) = tokio::sync::oneshot::channel();
    std::thread::spawn(|| {
        std::thread::sleep(Duration::from_millis(10));
        sender.send(())
    });
    receiver.await.unwrap();
    assert_eq!(start.elapsed(), Duration::ZERO);
}

#[tokio::test(start_paused = true)]
async fn the_clock_stops_short_of_five_of_the_longest_sleeps() {
    for _ in 0..4 {
        sleep(Duration::MAX).await;
    }
    let (sender, woken) = tokio::sync::oneshot::channel();
    std::thread::spawn(|| {
        (
            std::thread::sleep(Duration::from_millis(20)),
            sender.send(()),
        )
    });
    tokio::select! {
        biased;
        () = sleep(Duration::MAX) => panic!("the fifth sleep ended"),
        _ = woken => {}
    }
}
