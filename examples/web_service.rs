//! An axum service whose searches stay quick while reports fill the CPU.
//!
//! `cargo run --release --example web_service`

use std::error::Error;
use std::net::Ipv4Addr;
use std::time::Duration;

use axum::Router;
use axum::routing::get;
use flyball::Group;
use flyball_examples::{compute, load};
use tokio::net::TcpListener;
use tokio::task::spawn_blocking;

const PHASE: Duration = Duration::from_millis(700);

/// 200 µs of work.
async fn search() -> &'static str {
    compute(Duration::from_micros(200));
    "found"
}

/// 10 ms of work, which gives way when its budget is spent or something urgent waits.
async fn report() -> &'static str {
    for _row in 0..200 {
        compute(Duration::from_micros(50));
        flyball::checkpoint().await;
    }
    "reported"
}

// One worker, so that the two kinds of request must share it.
#[tokio::main(worker_threads = 1)]
async fn main() -> Result<(), Box<dyn Error>> {
    // When both want the CPU, searches get nine tenths, however many reports are under way.
    let interactive = Group::builder("interactive").weight(9).build();
    let batch = Group::builder("batch").weight(1).build();
    let search_route = get(async move || interactive.spawn(search()).await.unwrap());
    let report_route = get(async move || batch.spawn(report()).await.unwrap());
    let app = Router::new()
        .route("/search", search_route)
        .route("/report", report_route);

    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let address = listener.local_addr()?;
    tokio::spawn(axum::serve(listener, app).into_future());

    let alone = spawn_blocking(move || load(address, PHASE, [("/search", 1)])).await??;
    println!("a search, alone:             {:.1?}", alone[0].median());

    let visitors = [("/search", 1), ("/report", 16)];
    let mixed = spawn_blocking(move || load(address, PHASE, visitors)).await??;
    println!("a search, beside 16 reports: {:.1?}", mixed[0].median());
    println!("reports finished meanwhile:  {}", mixed[1].count());
    Ok(())
}
