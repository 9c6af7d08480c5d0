//! An ordinary axum server with CPU-heavy handlers and background tasks.

mod heavy;
mod work;

use std::error::Error;
use std::net::Ipv4Addr;

use axum::Router;
use axum::extract::State;
use axum::routing::get;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;

use heavy::{Heavy, REPLY, Spawner, executor};

struct OnAnyWorker;

impl Spawner for OnAnyWorker {
    fn spawn(task: impl Future<Output = ()> + Send + 'static) -> JoinHandle<()> {
        tokio::spawn(task)
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let Some(heavy) = Heavy::from_arguments()? else {
        return Ok(());
    };
    heavy.start_background::<OnAnyWorker>();
    let compute = async |heavy: State<Heavy>| heavy.compute().await;
    let fan_out = async |heavy: State<Heavy>| heavy.fan_out::<OnAnyWorker>().await;
    let blocking = async |heavy: State<Heavy>| heavy.blocking().await;
    let app = Router::new()
        .route("/", get(async || REPLY))
        .route("/compute", get(compute))
        .route("/fan-out", get(fan_out))
        .route("/blocking", get(blocking))
        .route("/executor", get(executor))
        .with_state(heavy);
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    println!("{}", listener.local_addr()?.port());
    Ok(axum::serve(listener, app).await?)
}
