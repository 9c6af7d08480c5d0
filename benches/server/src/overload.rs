//! An axum server for the overload benchmark. A last argument says what guards it: `none`, `admit`,
//! or a number, which is tower's concurrency limit.

#[expect(dead_code, reason = "this server has one kind of heavy work")]
mod heavy;
mod work;

use std::error::Error;
use std::net::Ipv4Addr;
use std::time::Duration;

use axum::Router;
use axum::error_handling::HandleErrorLayer;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::get;
use flyball::layer::AdmitLayer;
use tokio::net::TcpListener;
use tower::limit::GlobalConcurrencyLimitLayer;
use tower::{BoxError, ServiceBuilder};

use heavy::{Heavy, REPLY, executor};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let Some(heavy) = Heavy::from_arguments()? else {
        return Ok(());
    };
    let work = get(async |heavy: State<Heavy>, Path(micros)| {
        heavy.compute_for(Duration::from_micros(micros)).await
    });
    let routes = |work| {
        Router::new()
            .route("/", get(async || REPLY))
            .route("/work/{micros}", work)
            .route("/executor", get(executor))
    };
    let app = match std::env::args().last().unwrap_or_default().as_str() {
        "none" => routes(work),
        "admit" => routes(work).layer(AdmitLayer::new().exempt("/")),
        limit => {
            let refuse = async |_: BoxError| StatusCode::SERVICE_UNAVAILABLE;
            let guard = ServiceBuilder::new()
                .layer(HandleErrorLayer::new(refuse))
                .load_shed()
                .layer(GlobalConcurrencyLimitLayer::new(limit.parse()?));
            routes(work.layer(guard))
        }
    };
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    println!("{}", listener.local_addr()?.port());
    Ok(axum::serve(listener, app.with_state(heavy)).await?)
}
