//! A service that gives Prometheus its groups' shares, delays and poll times.
//!
//! `cargo run --release --example prometheus`

use std::error::Error;
use std::net::Ipv4Addr;
use std::time::Duration;

use axum::Router;
use axum::routing::get;
use flyball::{Group, Handle};
use flyball_examples::compute;
use metrics_exporter_prometheus::PrometheusBuilder;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

/// A real service would match this to its scrape interval.
const INTERVAL: Duration = Duration::from_millis(500);
const RUN: Duration = Duration::from_millis(1200);
const STEP: Duration = Duration::from_micros(100);

/// On a thread of its own, so that no worker waits for a snapshot of many tasks.
fn record_forever(handle: &Handle) {
    let mut last = handle.snapshot();
    loop {
        std::thread::sleep(INTERVAL);
        last = handle.snapshot().since(&last);
        last.record_metrics();
    }
}

#[tokio::main(worker_threads = 1)]
async fn main() -> Result<(), Box<dyn Error>> {
    let prometheus = PrometheusBuilder::new().install_recorder()?;
    let handle = Handle::current();
    std::thread::spawn(move || record_forever(&handle));

    let app = Router::new().route("/metrics", get(move || async move { prometheus.render() }));
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let address = listener.local_addr()?;
    tokio::spawn(axum::serve(listener, app).into_future());

    for (name, weight) in [("search", 3), ("reports", 1)] {
        Group::builder(name).weight(weight).build().spawn(async {
            loop {
                compute(STEP);
                flyball::checkpoint().await;
            }
        });
    }
    tokio::time::sleep(RUN).await;

    // Prometheus would do this.
    let mut stream = TcpStream::connect(address).await?;
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").await?;
    let mut page = String::new();
    stream.read_to_string(&mut page).await?;
    let (_headers, series) = page.split_once("\r\n\r\n").ok_or("the page has no body")?;
    print!("{series}");
    Ok(())
}
