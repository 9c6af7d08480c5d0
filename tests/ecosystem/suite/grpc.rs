//! tonic's client and server. A codec for plain numbers stands in for generated code.

use std::convert::Infallible;
use std::time::Duration;

use bytes::{Buf, BufMut};
use flyball::layer::{AdmitLayer, RouteLayer};
use futures_util::TryStreamExt;
use hyper::http::{self, uri::PathAndQuery};
use tonic::body::Body;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Endpoint, Server};
use tonic::{Code, Request, Response, Status, Streaming, client, server};
use tower::service_fn;

use crate::harness::{on_each_flavor, routes};
use crate::loopback::listen;

const DOUBLE: &str = "/numbers/Double";
const DOUBLE_EACH: &str = "/numbers/DoubleEach";
const NEVER: &str = "/numbers/Never";

struct Numbers;

impl Codec for Numbers {
    type Encode = u64;
    type Decode = u64;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Numbers {
    type Item = u64;
    type Error = Status;

    fn encode(&mut self, number: u64, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        buffer.put_u64(number);
        Ok(())
    }
}

impl Decoder for Numbers {
    type Item = u64;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<u64>, Status> {
        Ok(Some(buffer.get_u64()))
    }
}

async fn route(request: http::Request<Body>) -> Result<http::Response<Body>, Infallible> {
    let double = async |request: Request<u64>| Ok(Response::new(request.into_inner() * 2));
    let double_each = async |request: Request<Streaming<u64>>| {
        Ok(Response::new(request.into_inner().map_ok(|each| each * 2)))
    };
    let mut grpc = server::Grpc::new(Numbers);
    Ok(match request.uri().path() {
        DOUBLE => grpc.unary(service_fn(double), request).await,
        DOUBLE_EACH => grpc.streaming(service_fn(double_each), request).await,
        NEVER => std::future::pending().await,
        _ => Status::unimplemented("no such method").into_http(),
    })
}

/// Starts a server, and returns a client that is ready for one call.
async fn connect() -> client::Grpc<Channel> {
    let (listener, address) = listen().await;
    let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
    let layers = (RouteLayer::grpc(), AdmitLayer::new());
    let server = Server::builder().layer(layers);
    tokio::spawn(server.serve_with_incoming(service_fn(route), incoming));
    let endpoint = Endpoint::from_shared(format!("http://{address}")).unwrap();
    let mut client = client::Grpc::new(endpoint.connect().await.unwrap());
    client.ready().await.unwrap();
    client
}

#[test]
fn unary_calls_share_a_channel() {
    on_each_flavor(async || {
        let mut client = connect().await;
        for number in 0..20 {
            client.ready().await.unwrap();
            let path = PathAndQuery::from_static(DOUBLE);
            let reply = client.unary(Request::new(number), path, Numbers).await;
            assert_eq!(reply.unwrap().into_inner(), number * 2);
        }
    });
}

#[test]
fn a_two_way_stream_answers_each_message_before_the_next() {
    on_each_flavor(async || {
        let mut client = connect().await;
        let (numbers, outgoing) = tokio::sync::mpsc::channel(1);
        let request = Request::new(tokio_stream::wrappers::ReceiverStream::new(outgoing));
        let call = client.streaming(request, PathAndQuery::from_static(DOUBLE_EACH), Numbers);
        let mut replies = call.await.unwrap().into_inner();
        for number in 0..100 {
            numbers.send(number).await.unwrap();
            assert_eq!(replies.message().await.unwrap(), Some(number * 2));
        }
        drop(numbers);
        assert_eq!(replies.message().await.unwrap(), None);
    });
}

#[test]
fn a_deadline_ends_a_call() {
    on_each_flavor(async || {
        let mut client = connect().await;
        let mut request = Request::new(1);
        request.set_timeout(Duration::from_millis(20));
        let call = client.unary(request, PathAndQuery::from_static(NEVER), Numbers);
        assert_eq!(call.await.unwrap_err().code(), Code::Cancelled);
    });
}

#[test]
fn a_call_is_named_by_its_method_if_the_service_has_that() {
    on_each_flavor(async || {
        let mut client = connect().await;
        for path in [DOUBLE, "/made/Up", DOUBLE] {
            client.ready().await.unwrap();
            let call = client.unary(Request::new(1), PathAndQuery::from_static(path), Numbers);
            assert_eq!(call.await.is_ok(), path == DOUBLE);
        }
        assert_eq!(routes(), ["(unmatched): 1", "/numbers/Double: 2"]);
    });
}
