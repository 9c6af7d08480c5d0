//! A middleware that names each request of an actix-web service after its route.
//!
//! It needs the `actix` feature.

use std::fmt;
use std::future::{Ready, ready};
use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll};

use actix_service::{Service, Transform};

use crate::routes::Name;
use crate::task::request::{Request, Routing, Spawn};
use crate::task::{can_spawn_local, spawn_local_with};

/// Times each request for its route, such as `GET /reports/{id}`.
///
/// Profiles, `top`, snapshots and metrics then show the route, and a [rule](crate::Builder::rules)
/// can put it in a group, where it runs as a local task of its own. Without such a rule, it stays
/// in its connection's task. Outside a Flyball runtime the middleware does nothing.
///
/// A body that is streamed after the handler has returned stays with the connection.
pub struct RouteMiddleware<R, M> {
    method: fn(&R) -> &M,
    pattern: fn(&R) -> Option<String>,
    location: &'static Location<'static>,
}

impl<R, M> RouteMiddleware<R, M> {
    /// Write `app.wrap(RouteMiddleware::new(ServiceRequest::method, ServiceRequest::match_pattern))`.
    ///
    /// Flyball cannot name those functions itself, since actix-web may be built on Flyball.
    #[track_caller]
    pub fn new(method: fn(&R) -> &M, pattern: fn(&R) -> Option<String>) -> Self {
        Self {
            method,
            pattern,
            location: Location::caller(),
        }
    }
}

impl<R, M> Clone for RouteMiddleware<R, M> {
    fn clone(&self) -> Self {
        Self { ..*self }
    }
}

impl<S: Service<R, Future: 'static>, R, M: AsRef<str>> Transform<S, R> for RouteMiddleware<R, M> {
    type Response = S::Response;
    type Error = S::Error;
    type Transform = RouteService<S, R, M>;
    type InitError = ();
    type Future = Ready<Result<Self::Transform, ()>>;

    fn new_transform(&self, inner: S) -> Self::Future {
        let middleware = self.clone();
        ready(Ok(RouteService { inner, middleware }))
    }
}

/// The service that [`RouteMiddleware`] makes.
pub struct RouteService<S, R, M> {
    inner: S,
    middleware: RouteMiddleware<R, M>,
}

impl<S: Service<R, Future: 'static>, R, M: AsRef<str>> Service<R> for RouteService<S, R, M> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = RouteFuture<S::Future>;

    fn poll_ready(&self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&self, request: R) -> Self::Future {
        let RouteMiddleware {
            method,
            pattern,
            location,
        } = self.middleware;
        let pattern = pattern(&request);
        let route = Routing::begin(Name::Matched(method(&request).as_ref(), pattern.as_deref()));
        let spawn: Spawn<S::Future> = |future, info| spawn_local_with(future, info, None);
        let spawn = can_spawn_local().then_some(spawn);
        RouteFuture(Request::new(
            self.inner.call(request),
            route,
            spawn,
            location,
        ))
    }
}

/// The response of a [`RouteService`]. Dropping it drops the request.
#[must_use = "dropping the response drops the request"]
pub struct RouteFuture<F: Future>(Request<F>);

impl<F: Future> Future for RouteFuture<F> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        Pin::new(&mut self.0).poll(context)
    }
}

impl<R, M> fmt::Debug for RouteMiddleware<R, M> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("RouteMiddleware")
            .finish_non_exhaustive()
    }
}

impl<S, R, M> fmt::Debug for RouteService<S, R, M> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("RouteService")
            .finish_non_exhaustive()
    }
}

impl<F: Future> fmt::Debug for RouteFuture<F> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("RouteFuture")
            .finish_non_exhaustive()
    }
}
