//! Names each request after its route.

use std::fmt;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use http::{Extensions, Response, StatusCode};
use http_body::{Body, Frame, SizeHint};
use tower_layer::Layer;
use tower_service::Service;

use super::{GroupBody, Placement, grpc};
use crate::executor::context::with_runtime;
use crate::routes::Name;
use crate::task::request::{Request, Routing, Spawn, Timed};
use crate::{Group, Handle, JoinHandle};

type Pattern = dyn Fn(&Extensions) -> Option<&str> + Send + Sync;

/// Times each request and its response's body for its route, such as `GET /reports/{id}`.
///
/// Profiles, `top`, snapshots and metrics then show the route, and a [rule](crate::Builder::rules)
/// can put it in a group. Without such a rule, the request stays in its caller's task and is
/// scheduled as it would be without the layer. Outside a Flyball runtime the layer does nothing.
///
/// With a rule, the request gets a task of its own, as under a [`GroupLayer`](super::GroupLayer).
/// So it does not see task-local values that were set outside this layer.
#[derive(Clone)]
pub struct RouteLayer {
    /// `None` for gRPC.
    pattern: Option<Arc<Pattern>>,
    location: &'static Location<'static>,
}

impl RouteLayer {
    /// For a router that leaves the pattern that it has matched in a request's extensions. With
    /// axum, write `router.layer(RouteLayer::new(MatchedPath::as_str))`.
    ///
    /// ```
    /// struct MatchedPath(String);
    ///
    /// let layer = flyball::layer::RouteLayer::new(|path: &MatchedPath| &path.0);
    /// ```
    #[track_caller]
    pub fn new<P: Send + Sync + 'static>(pattern: fn(&P) -> &str) -> Self {
        Self {
            pattern: Some(Arc::new(move |all: &Extensions| all.get().map(pattern))),
            location: Location::caller(),
        }
    }

    /// For a gRPC server such as tonic's, whose routes are paths such as `/shop.Reports/Render`.
    ///
    /// A client can send any path, so one is shown only once a call to it has succeeded.
    #[track_caller]
    pub fn grpc() -> Self {
        Self {
            pattern: None,
            location: Location::caller(),
        }
    }
}

impl<S> Layer<S> for RouteLayer {
    type Service = RouteService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        let layer = self.clone();
        RouteService { inner, layer }
    }
}

impl fmt::Debug for RouteLayer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("RouteLayer").finish_non_exhaustive()
    }
}

/// The service that [`RouteLayer`] makes.
#[derive(Clone, Debug)]
pub struct RouteService<S> {
    inner: S,
    layer: RouteLayer,
}

impl<S, In, Out> Service<http::Request<In>> for RouteService<S>
where
    S: Service<http::Request<In>, Response = Response<Out>>,
    S::Future: Send + 'static,
    S::Error: Send + 'static,
    Out: Body + Send + 'static,
{
    type Response = Response<RouteBody<Out>>;
    type Error = S::Error;
    type Future = RouteFuture<S::Future>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: http::Request<In>) -> Self::Future {
        let route = Routing::begin(match &self.layer.pattern {
            Some(find) => Name::Matched(request.method().as_str(), find(request.extensions())),
            None => Name::Claimed(request.uri().path()),
        });
        let spawn: Spawn<S::Future> =
            |future, info| JoinHandle(Handle::current().0.spawn(future, info, None).into_join());
        let future = self.inner.call(request);
        RouteFuture {
            request: Request::new(future, route, Some(spawn), self.layer.location),
            is_grpc: self.layer.pattern.is_none(),
        }
    }
}

/// The response of a [`RouteService`]. Dropping it drops the request.
#[must_use = "dropping the response drops the request"]
pub struct RouteFuture<F: Future> {
    request: Request<F>,
    is_grpc: bool,
}

impl<F: Future<Output = Result<Response<B>, E>>, B: Body, E> Future for RouteFuture<F> {
    type Output = Result<Response<RouteBody<B>>, E>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let response = ready!(Pin::new(&mut self.request).poll(context))?;
        let mut route = self.request.take_route();
        if self.is_grpc
            && response.status() == StatusCode::OK
            && grpc::has_begun(response.headers())
        {
            route =
                route.and_then(|route| with_runtime(|it| it.routes.confirm(it.nearest(), route)));
        }
        Poll::Ready(Ok(response.map(|body| RouteBody {
            place: Place::Caller(Timed::new(body, route.clone())),
            routing: route.map(Routing::new),
        })))
    }
}

impl<F: Future> fmt::Debug for RouteFuture<F> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("RouteFuture")
            .finish_non_exhaustive()
    }
}

impl<B: Body> Body for Timed<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Fetched<B>> {
        self.time(|body| body.poll_frame(context))
    }

    fn is_end_stream(&self) -> bool {
        self.inner.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.inner.size_hint()
    }
}

type Fetched<B> = Option<Result<Frame<<B as Body>::Data>, <B as Body>::Error>>;

/// A response body that is timed for its route, and made in the route's group if it has one.
pub struct RouteBody<B: Body> {
    place: Place<B>,
    routing: Option<Routing>,
}

enum Place<B: Body> {
    Caller(Pin<Box<Timed<B>>>),
    Group(GroupBody<Pin<Box<Timed<B>>>>),
    Empty,
}

impl<B: Body> RouteBody<B> {
    fn follow_rules(&mut self) {
        let routing = (self.routing.as_mut()).filter(|_| matches!(self.place, Place::Caller(_)));
        let Some(group) = routing.and_then(Routing::destination) else {
            return;
        };
        if let Place::Caller(body) = std::mem::replace(&mut self.place, Place::Empty) {
            let (group, handle) = (Group(group), Handle::current());
            self.place = Place::Group(GroupBody::new(body, &Placement { group, handle }));
        }
    }
}

impl<B: Body<Data: Send, Error: Send> + Send + 'static> Body for RouteBody<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Fetched<B>> {
        self.follow_rules();
        match &mut self.place {
            Place::Caller(body) => body.as_mut().poll_frame(context),
            Place::Group(body) => Pin::new(body).poll_frame(context),
            Place::Empty => Poll::Ready(None),
        }
    }

    fn is_end_stream(&self) -> bool {
        match &self.place {
            Place::Caller(body) => body.is_end_stream(),
            Place::Group(body) => body.is_end_stream(),
            Place::Empty => true,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.place {
            Place::Caller(body) => body.size_hint(),
            Place::Group(body) => body.size_hint(),
            Place::Empty => SizeHint::with_exact(0),
        }
    }
}

/// An empty body, for an outer layer that answers by itself.
impl<B: Body> Default for RouteBody<B> {
    fn default() -> Self {
        Self {
            place: Place::Empty,
            routing: None,
        }
    }
}

impl<B: Body> fmt::Debug for RouteBody<B> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("RouteBody").finish_non_exhaustive()
    }
}
