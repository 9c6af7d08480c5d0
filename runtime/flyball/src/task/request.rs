//! A request that is timed for its route, and runs in the group that the rules give that.

use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use pin_project_lite::pin_project;
use tracing::instrument::{Instrument, Instrumented};

use super::JoinHandle;
use crate::executor::context::with_runtime;
use crate::group::GroupSettings;
use crate::raw::{Extra, Info};
use crate::routes::{Name, Route};
use crate::worker::context;

/// A request's route, and how far it has followed the rules.
pub(crate) struct Routing {
    pub(crate) route: Arc<Route>,
    followed_edit: Option<u64>,
}

impl Routing {
    pub(crate) fn new(route: Arc<Route>) -> Self {
        Self {
            route,
            followed_edit: None,
        }
    }

    /// Counts a new request. Outside a runtime there is nowhere to do that.
    pub(crate) fn begin(name: Name<'_>) -> Option<Arc<Route>> {
        with_runtime(|runtime| runtime.routes.begin(runtime.nearest(), name))
    }

    /// The group that the request should leave its caller for. It asks once for each edit.
    pub(crate) fn destination(&mut self) -> Option<Arc<GroupSettings>> {
        with_runtime(|runtime| {
            let rules = runtime.config.rules.as_ref()?;
            let edit = Some(rules.edits());
            if std::mem::replace(&mut self.followed_edit, edit) == edit {
                return None;
            }
            let caller = context::inherited_group(runtime);
            rules.group_of_route(runtime.nearest(), &self.route.name, caller)
        })?
    }
}

pin_project! {
    /// A future or a body whose polls count for a route.
    pub(crate) struct Timed<T> {
        #[pin]
        pub(crate) inner: T,
        route: Option<Arc<Route>>,
    }
}

impl<T> Timed<T> {
    pub(crate) fn new(inner: T, route: Option<Arc<Route>>) -> Pin<Box<Self>> {
        Box::pin(Self { inner, route })
    }

    pub(crate) fn time<R>(self: Pin<&mut Self>, poll: impl FnOnce(Pin<&mut T>) -> R) -> R {
        let this = self.project();
        match this.route {
            Some(route) => route.time(|| poll(this.inner)),
            None => poll(this.inner),
        }
    }
}

impl<F: Future> Future for Timed<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        self.time(|future| future.poll(context))
    }
}

/// The future of a request's task. Profiles show this name, which its contents would not give.
pub(crate) struct Routed<F>(Instrumented<Pin<Box<Timed<F>>>>);

impl<F: Future> Future for Routed<F> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        Pin::new(&mut self.0).poll(context)
    }
}

/// Starts a request's task. It is made where the future is known to be `Send`, or else local.
pub(crate) type Spawn<F> = fn(Routed<F>, Info) -> JoinHandle<<F as Future>::Output>;

/// It stays in its caller's task unless a rule moves it. Dropping it drops the request.
pub(crate) struct Request<F: Future> {
    place: Place<F>,
    routing: Option<Routing>,
    spawn: Option<Spawn<F>>,
    /// That of the layer, which stands for the task's `spawn`.
    location: &'static Location<'static>,
}

enum Place<F: Future> {
    Caller(Pin<Box<Timed<F>>>),
    Task(JoinHandle<F::Output>),
    Ended,
}

impl<F: Future> Request<F> {
    pub(crate) fn new(
        future: F,
        route: Option<Arc<Route>>,
        spawn: Option<Spawn<F>>,
        location: &'static Location<'static>,
    ) -> Self {
        Self {
            place: Place::Caller(Timed::new(future, route.clone())),
            routing: route.map(Routing::new),
            spawn,
            location,
        }
    }

    #[cfg(feature = "tower")]
    pub(crate) fn take_route(&mut self) -> Option<Arc<Route>> {
        Some(self.routing.take()?.route)
    }

    fn follow_rules(&mut self) {
        let (Some(routing), Some(spawn)) = (&mut self.routing, self.spawn) else {
            return;
        };
        if !matches!(self.place, Place::Caller(_)) || routing.destination().is_none() {
            return;
        }
        // The rules place the task by this name, and so later edits reach it.
        let info = Info::new(Extra {
            name: Some(Arc::clone(&routing.route.name)),
            is_route: true,
            ..Extra::at(self.location)
        });
        if let Place::Caller(future) = std::mem::replace(&mut self.place, Place::Ended) {
            self.place = Place::Task(spawn(Routed(future.in_current_span()), info));
        }
    }
}

impl<F: Future> Future for Request<F> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        self.follow_rules();
        let result = match &mut self.place {
            Place::Caller(future) => Some(Ok(ready!(future.as_mut().poll(context)))),
            Place::Task(task) => Some(ready!(Pin::new(task).poll(context))),
            Place::Ended => None,
        };
        self.place = Place::Ended;
        match result.map(|result| result.map_err(|error| error.try_into_panic())) {
            Some(Ok(response)) => Poll::Ready(response),
            Some(Err(Ok(panic))) => std::panic::resume_unwind(panic),
            // Only a shutdown cancels the task, and a caller on that runtime is dropped next.
            _ if with_runtime(|runtime| runtime.is_closing()) == Some(true) => Poll::Pending,
            _ => panic!("this request has ended, or its runtime has shut down"),
        }
    }
}

impl<F: Future> Drop for Request<F> {
    fn drop(&mut self) {
        if let Place::Task(task) = &self.place {
            task.abort();
        }
    }
}
