//! hyper's own clients and servers, over HTTP/1 and HTTP/2.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper::{Request, Response, Version, client, server};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::net::TcpStream;

use crate::harness::on_each_flavor;
use crate::loopback::{self, connected_pair, listen, payload};

async fn echo(request: Request<Incoming>) -> Result<Response<Incoming>, Infallible> {
    Ok(Response::new(request.into_body()))
}

fn post(body: impl Into<Bytes>) -> Request<Full<Bytes>> {
    let request = Request::post("http://localhost/");
    request.body(Full::new(body.into())).unwrap()
}

async fn body_of(response: hyper::Result<Response<Incoming>>, version: Version) -> Bytes {
    let response = response.unwrap();
    assert_eq!(response.version(), version);
    response.collect().await.unwrap().to_bytes()
}

fn serve_http2(stream: TcpStream) {
    let builder = server::conn::http2::Builder::new(TokioExecutor::new());
    tokio::spawn(builder.serve_connection(TokioIo::new(stream), service_fn(echo)));
}

#[test]
fn http1_streams_bodies_over_one_connection() {
    on_each_flavor(async || {
        let (near, far) = connected_pair().await;
        let builder = server::conn::http1::Builder::new();
        let server = tokio::spawn(builder.serve_connection(TokioIo::new(far), service_fn(echo)));
        let handshake = client::conn::http1::handshake(TokioIo::new(near));
        let (mut sender, connection) = handshake.await.unwrap();
        tokio::spawn(connection);
        for body in [b"small".to_vec(), payload(), Vec::new()] {
            sender.ready().await.unwrap();
            let response = sender.send_request(post(body.clone())).await;
            assert!(body_of(response, Version::HTTP_11).await == body);
        }
        drop(sender);
        server.await.unwrap().unwrap();
    });
}

#[test]
fn http1_times_out_a_client_that_sends_no_header() {
    on_each_flavor(async || {
        let (_silent, far) = connected_pair().await;
        let connection = server::conn::http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(Duration::from_millis(20))
            .serve_connection(TokioIo::new(far), service_fn(echo));
        assert!(connection.await.unwrap_err().is_timeout());
    });
}

#[test]
fn http2_multiplexes_streams_under_flow_control() {
    on_each_flavor(async || {
        let (near, far) = connected_pair().await;
        serve_http2(far);
        let handshake = client::conn::http2::handshake(TokioExecutor::new(), TokioIo::new(near));
        let (sender, connection) = handshake.await.unwrap();
        tokio::spawn(connection);
        let small = (0..50).map(|number| format!("stream {number}").into_bytes());
        let exchanges = [payload()].into_iter().chain(small).map(|body| {
            let response = sender.clone().send_request(post(body.clone()));
            async move { assert!(body_of(response.await, Version::HTTP_2).await == body) }
        });
        join_all(exchanges).await;
    });
}

#[test]
fn reqwest_speaks_http2() {
    on_each_flavor(async || {
        let (listener, address) = listen().await;
        tokio::spawn(async move { serve_http2(listener.accept().await.unwrap().0) });
        let client = loopback::client().http2_prior_knowledge().build().unwrap();
        let request = client.post(format!("http://{address}")).body("hello");
        let response = request.send().await.unwrap();
        assert_eq!(response.version(), Version::HTTP_2);
        assert_eq!(response.text().await.unwrap(), "hello");
    });
}
