//! The little of gRPC's protocol that the layers need.

use std::time::Duration;

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Response};

const STATUS: &str = "grpc-status";
const OK: &str = "0";
const UNAVAILABLE: &str = "14";

/// The content type, if it is one of gRPC or gRPC-Web.
pub(super) fn content_type(headers: &HeaderMap) -> Option<&HeaderValue> {
    (headers.get(CONTENT_TYPE)).filter(|value| value.as_bytes().starts_with(b"application/grpc"))
}

/// Whether a response is that of a call which a handler has taken. One that fails at once has its
/// status among these headers.
pub(super) fn has_begun(headers: &HeaderMap) -> bool {
    content_type(headers).is_some() && headers.get(STATUS).is_none_or(|status| status == OK)
}

pub(super) fn unavailable<B: Default>(content_type: HeaderValue, pause: Duration) -> Response<B> {
    let mut response = Response::new(B::default());
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, content_type);
    headers.insert(STATUS, HeaderValue::from_static(UNAVAILABLE));
    headers.insert("grpc-message", HeaderValue::from_static("overloaded"));
    headers.insert("grpc-retry-pushback-ms", (pause.as_millis() as u64).into());
    response
}
