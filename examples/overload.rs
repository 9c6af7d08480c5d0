//! One tenant floods a service and is refused its excess. The other notices nothing.
//!
//! `cargo run --release --example overload`

use std::error::Error;
use std::net::Ipv4Addr;
use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use flyball::Group;
use flyball::layer::{AdmitLayer, GroupLayer};
use flyball_examples::{compute, load};
use tokio::net::TcpListener;

const RUN: Duration = Duration::from_secs(2);
const WORK: Duration = Duration::from_millis(2);

// One worker, so that the tenants must share it.
#[tokio::main(worker_threads = 1)]
async fn main() -> Result<(), Box<dyn Error>> {
    let [calm, noisy] = ["calm", "noisy"].map(|name| Group::builder(name).build());
    // A real service would look at an API key here.
    let by_tenant = GroupLayer::new(move |request: &Request| match request.uri().path() {
        "/calm" => calm.clone(),
        _ => noisy.clone(),
    });
    // The layer that is added last comes first. So each request is admitted by its tenant's group.
    let app = Router::new()
        .fallback(async || compute(WORK))
        .layer(AdmitLayer::new())
        .layer(by_tenant);

    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let address = listener.local_addr()?;
    tokio::spawn(axum::serve(listener, app).into_future());

    // With nothing refused, each of the noisy tenant's requests would wait for all the others.
    let visitors = [("/calm", 1), ("/noisy", 100)];
    let replies = tokio::task::spawn_blocking(move || load(address, RUN, visitors)).await??;

    println!("tenant  clients  answered  refused  median answer");
    for ((path, clients), replies) in visitors.iter().zip(replies) {
        let (tenant, answered, refused) = (&path[1..], replies.count(), replies.refused());
        let median = replies.median();
        println!("{tenant:<7} {clients:>7} {answered:>9} {refused:>8} {median:>14.1?}");
    }
    Ok(())
}
