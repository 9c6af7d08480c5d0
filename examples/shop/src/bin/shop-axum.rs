//! The shop on axum. It prints its address.

use axum::Router;
use axum::extract::{MatchedPath, Path};
use axum::routing::get;
use flyball::layer::RouteLayer;

#[tokio::main]
async fn main() -> std::io::Result<()> {
    let app = Router::new()
        .route("/prices/{item}", get(async |Path(item)| shop::price(item)))
        .route("/reports/{id}", get(async |Path(id)| shop::report(id)))
        .layer(RouteLayer::new(MatchedPath::as_str));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    println!("{}", listener.local_addr()?);
    axum::serve(listener, app).await
}
