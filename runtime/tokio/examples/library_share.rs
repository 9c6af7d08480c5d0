//! Measures the share of one worker that libraries' tasks get on the rename route.

use std::sync::Arc;
use std::time::{Duration, Instant};

use flyball_tokio as tokio;
use parking_lot::Mutex;

const RUN: Duration = Duration::from_millis(500);

/// Computes for `poll` at a time, and adds the time that took to `total`.
async fn compute(poll: Duration, total: Arc<Mutex<Duration>>) {
    loop {
        let start = Instant::now();
        while start.elapsed() < poll {}
        *total.lock() += start.elapsed();
        tokio::task::yield_now().await;
    }
}

fn library_share(poll: Duration, rival_weight: u32) -> std::io::Result<f64> {
    let (library, rival) = (Arc::default(), Arc::default());
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder
        .worker_threads(1)
        .enable_all()
        .build()?
        .block_on(async {
            real_tokio::spawn(compute(poll, Arc::clone(&library)));
            let group = flyball::Group::builder("rival")
                .weight(rival_weight)
                .build();
            group.spawn(compute(poll, Arc::clone(&rival)));
            tokio::time::sleep(RUN).await;
        });
    let (library, rival) = (*library.lock(), *rival.lock());
    Ok(library.div_duration_f64(library + rival))
}

fn main() -> std::io::Result<()> {
    println!(
        "| poll | beside weight 1 (fair: 0.50) | beside weight 3 (fair: 0.25) |\n|---|---|---|"
    );
    for poll in [1, 10, 100, 1000].map(Duration::from_micros) {
        let shares = [library_share(poll, 1)?, library_share(poll, 3)?];
        println!("| {poll:?} | {:.2} | {:.2} |", shares[0], shares[1]);
    }
    Ok(())
}
