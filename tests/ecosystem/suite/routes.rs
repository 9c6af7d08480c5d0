//! The layers that name and refuse requests, in axum.

use axum::Router;
use axum::extract::MatchedPath;
use axum::routing::get;
use flyball::layer::{AdmitLayer, RouteLayer};
use tower::ServiceBuilder;

use crate::harness::{on_each_flavor, routes};
use crate::loopback::{client, listen};

#[test]
fn requests_are_named_by_the_pattern_that_matched_and_never_by_their_path() {
    on_each_flavor(async || {
        let layers = ServiceBuilder::new()
            .layer(RouteLayer::new(MatchedPath::as_str))
            .layer(AdmitLayer::new());
        let reports = Router::new().route("/reports/{id}", get("report"));
        let app = Router::new().nest("/v1", reports).layer(layers);
        let (listener, address) = listen().await;
        tokio::spawn(axum::serve(listener, app).into_future());

        let client = client().build().unwrap();
        for (path, length) in [("v1/reports/1", 6), ("v1/reports/%1b", 6), ("nothing", 0)] {
            let response = client.get(format!("http://{address}/{path}")).send();
            assert_eq!(response.await.unwrap().content_length(), Some(length));
        }
        assert_eq!(routes(), ["(unmatched): 1", "GET /v1/reports/{id}: 2"]);
        assert_eq!(flyball::Handle::current().snapshot().groups[0].admitted, 3);
    });
}
