//! Tenants share one server by weight and limit, whatever number of requests each sends.
//!
//! `cargo run --release --example tenants`

use std::collections::HashMap;
use std::error::Error;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use flyball::Group;
use flyball::layer::GroupLayer;
use flyball_examples::{compute, load};
use tokio::net::TcpListener;

const RUN: Duration = Duration::from_secs(2);
const STEP: Duration = Duration::from_micros(100);
const STEPS_IN_A_REQUEST: u32 = 50;

/// The handler knows nothing of tenants.
async fn render() -> &'static str {
    for _ in 0..STEPS_IN_A_REQUEST {
        compute(STEP);
        flyball::checkpoint().await;
    }
    "rendered"
}

// One worker, so that the tenants must share it.
#[tokio::main(worker_threads = 1)]
async fn main() -> Result<(), Box<dyn Error>> {
    let paying = Arc::new(HashMap::from([
        ("/gold", Group::builder("gold").weight(6).build()),
        ("/silver", Group::builder("silver").weight(3).build()),
    ]));
    // By weight alone this group would get a quarter. The limit holds it to a tenth of a core.
    let free = Group::builder("free").weight(3).limit(0.1).build();
    // A real service would look at an API key here.
    let by_tenant = GroupLayer::new(move |request: &Request| {
        paying.get(request.uri().path()).unwrap_or(&free).clone()
    });
    let app = Router::new().fallback(render).layer(by_tenant);

    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let address = listener.local_addr()?;
    tokio::spawn(axum::serve(listener, app).into_future());

    let visitors = [("/gold", 3), ("/silver", 12), ("/free", 3)];
    let replies = tokio::task::spawn_blocking(move || load(address, RUN, visitors)).await??;

    let total: usize = replies.iter().map(|replies| replies.count()).sum();
    println!("tenant   clients  requests  share  entitled to");
    for (((path, clients), replies), due) in visitors.iter().zip(replies).zip([60, 30, 10]) {
        let (tenant, count) = (&path[1..], replies.count());
        let share = 100.0 * count as f64 / total as f64;
        println!("{tenant:<8} {clients:>7} {count:>9} {share:>5.0}% {due:>11}%");
    }
    Ok(())
}
