//! Answers the requests that `admit` refuses.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::header::RETRY_AFTER;
use http::{Request, Response, StatusCode};
use pin_project_lite::pin_project;
use tower_layer::Layer;
use tower_service::Service;

use super::grpc;
use crate::Overloaded;
use crate::rules::fits;

/// Asks [`admit`](crate::admit) about each request, and answers a refused one itself, without
/// calling the inner service.
///
/// The answer is `503 Service Unavailable` with `Retry-After`, or for gRPC the status
/// `UNAVAILABLE` with `grpc-retry-pushback-ms`.
///
/// The request counts for the group that first polls its response. So put this layer inside a
/// [`GroupLayer`](super::GroupLayer) or a [`RouteLayer`](super::RouteLayer), and each group is
/// judged by its own queue.
///
/// ```
/// let layer = flyball::layer::AdmitLayer::new()
///     .exempt("/health")
///     .exempt("/grpc.health.v1.Health/*");
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct AdmitLayer {
    exempt: Arc<Vec<String>>,
}

impl AdmitLayer {
    /// A layer with no exempt path.
    pub fn new() -> Self {
        Self::default()
    }

    /// Never refuses requests for `path`, in which `*` stands for any text. It is compared with the
    /// whole path that the layer sees, less the query.
    pub fn exempt(mut self, path: impl Into<String>) -> Self {
        Arc::make_mut(&mut self.exempt).push(path.into());
        self
    }
}

impl<S> Layer<S> for AdmitLayer {
    type Service = AdmitService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        let exempt = Arc::clone(&self.exempt);
        AdmitService { inner, exempt }
    }
}

/// The service that [`AdmitLayer`] makes.
#[derive(Clone, Debug)]
pub struct AdmitService<S> {
    inner: S,
    exempt: Arc<Vec<String>>,
}

impl<S, In, Out> Service<Request<In>> for AdmitService<S>
where
    S: Service<Request<In>, Response = Response<Out>> + Clone,
    Out: Default,
{
    type Response = Response<Out>;
    type Error = S::Error;
    type Future = AdmitFuture<S, In>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: Request<In>) -> Self::Future {
        if (self.exempt.iter()).any(|path| fits(path, request.uri().path())) {
            return AdmitFuture {
                undecided: None,
                admitted: Some(self.inner.call(request)),
            };
        }
        // It is this one that has been made ready, and not its clone.
        let clone = self.inner.clone();
        AdmitFuture {
            undecided: Some((std::mem::replace(&mut self.inner, clone), request)),
            admitted: None,
        }
    }
}

pin_project! {
    /// The response of an [`AdmitService`].
    #[must_use = "the request is not served until this is polled"]
    pub struct AdmitFuture<S: Service<Request<B>>, B> {
        undecided: Option<(S, Request<B>)>,
        #[pin]
        admitted: Option<S::Future>,
    }
}

impl<S, In, Out> Future for AdmitFuture<S, In>
where
    S: Service<Request<In>, Response = Response<Out>>,
    Out: Default,
{
    type Output = Result<Response<Out>, S::Error>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        if let Some((mut service, request)) = this.undecided.take() {
            match crate::admit() {
                Ok(()) => this.admitted.set(Some(service.call(request))),
                Err(overloaded) => return Poll::Ready(Ok(refuse(&request, overloaded))),
            }
        }
        let admitted = this.admitted.as_pin_mut();
        admitted
            .expect("a response is not polled after its end")
            .poll(context)
    }
}

impl<S: Service<Request<B>>, B> fmt::Debug for AdmitFuture<S, B> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("AdmitFuture")
            .finish_non_exhaustive()
    }
}

fn refuse<In, Out: Default>(request: &Request<In>, overloaded: Overloaded) -> Response<Out> {
    let pause = overloaded.retry_after();
    if let Some(content_type) = grpc::content_type(request.headers()) {
        return grpc::unavailable(content_type.clone(), pause);
    }
    let mut response = Response::new(Out::default());
    *response.status_mut() = StatusCode::SERVICE_UNAVAILABLE;
    let whole_seconds = pause.as_secs_f64().ceil() as u64;
    (response.headers_mut()).insert(RETRY_AFTER, whole_seconds.into());
    response
}
