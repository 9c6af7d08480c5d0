//! Tower layers: [`GroupLayer`] runs each request in a [`Group`] of your choosing, [`RouteLayer`]
//! names it after its route, and [`AdmitLayer`] refuses it under overload.
//!
//! They need the `tower` feature, and suit axum, tonic and any other tower service.

mod admit;
mod body;
mod grpc;
mod route;

use std::fmt;
use std::pin::Pin;
use std::sync::{Mutex, PoisonError};
use std::task::{Context, Poll, ready};

use http::Response;
use http_body::Body;
use tower_layer::Layer;
use tower_service::Service;
use tracing::Instrument;

pub use self::admit::{AdmitFuture, AdmitLayer, AdmitService};
pub use self::body::GroupBody;
pub use self::route::{RouteBody, RouteFuture, RouteLayer, RouteService};
use crate::runtime::Handle;
use crate::worker::context;
use crate::{Group, JoinHandle, task};

/// Runs each request's future in the group that a function picks for it.
///
/// The request's CPU time, and that of the tasks it spawns, then counts against that group's
/// weight and limit. Dropping the response future aborts the request, and a panic in it resumes
/// in whoever awaits the response, both as they would without the layer.
///
/// The body of an axum response is made in the group too, as it is streamed. For any other HTTP
/// body, such as tonic's, use [`with_bodies`](Self::with_bodies). The inner service's `call` itself
/// stays with the caller. The request runs in the tracing span that was current at the call.
///
/// If the caller is a task of the chosen group already, the request stays in it, and sees its
/// task-local values. Otherwise it needs a task of its own, or the group's limit would hold up the
/// caller's other work, such as a timeout around this layer. Task-locals cannot be listed, so none
/// follows it there. Set them inside this layer, or copy them in the inner service's `call`.
///
/// ```
/// use flyball::Group;
/// use flyball::layer::GroupLayer;
///
/// struct Request {
///     paying: bool,
/// }
///
/// let paid = Group::builder("paid").weight(9).build();
/// let free = Group::builder("free").limit(0.5).build();
/// let layer = GroupLayer::new(move |request: &Request| {
///     if request.paying { paid.clone() } else { free.clone() }
/// });
/// ```
#[derive(Clone)]
pub struct GroupLayer<F> {
    choose: F,
}

impl<F> GroupLayer<F> {
    /// A layer that calls `choose` once for each request.
    ///
    /// Build the groups beforehand and return clones. A new group for each request would give
    /// each request a whole share.
    pub fn new<Request>(choose: F) -> Self
    where
        F: Fn(&Request) -> Group,
    {
        Self { choose }
    }

    /// Has the body of any [`http::Response`] made in the group too, as it is streamed. That changes
    /// the body's type to a [`GroupBody`].
    pub fn with_bodies(self) -> WithBodies<Self> {
        WithBodies(self)
    }
}

impl<S, F: Clone> Layer<S> for GroupLayer<F> {
    type Service = GroupService<S, F>;

    fn layer(&self, inner: S) -> Self::Service {
        let choose = self.choose.clone();
        GroupService { inner, choose }
    }
}

impl<F> fmt::Debug for GroupLayer<F> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("GroupLayer").finish_non_exhaustive()
    }
}

/// The service that [`GroupLayer`] makes. Calling it outside a Flyball runtime panics.
#[derive(Clone)]
pub struct GroupService<S, F> {
    inner: S,
    choose: F,
}

impl<S, F, Request> Service<Request> for GroupService<S, F>
where
    S: Service<Request, Future: Send + 'static, Response: Send + 'static, Error: Send + 'static>,
    F: Fn(&Request) -> Group,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = ResponseFuture<Result<S::Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: Request) -> Self::Future {
        let mut response = self.start(request);
        response.finish = |result, placement| result.map(|it| body::wrap_if_axums(it, placement));
        response
    }
}

impl<S, F> GroupService<S, F> {
    fn start<Request>(&mut self, request: Request) -> ResponseFuture<Result<S::Response, S::Error>>
    where
        S: Service<
                Request,
                Future: Send + 'static,
                Response: Send + 'static,
                Error: Send + 'static,
            >,
        F: Fn(&Request) -> Group,
    {
        let placement = Placement {
            handle: Handle::current(),
            group: (self.choose)(&request),
        };
        let future = self.inner.call(request).in_current_span();
        if placement.needs_task() {
            return placement.spawn(future);
        }
        let kept = Kept {
            future: Mutex::new(Box::pin(future)),
            spawn: |group, future, handle| group.spawn_on(future, handle),
        };
        ResponseFuture::new(Place::Caller(kept), placement)
    }
}

/// A [`GroupLayer`], its service or that service's future, whose responses have a [`GroupBody`].
#[derive(Clone, Debug)]
pub struct WithBodies<T>(T);

impl<S, F: Clone> Layer<S> for WithBodies<GroupLayer<F>> {
    type Service = WithBodies<GroupService<S, F>>;

    fn layer(&self, inner: S) -> Self::Service {
        WithBodies(self.0.layer(inner))
    }
}

impl<S, F, Request, B> Service<Request> for WithBodies<GroupService<S, F>>
where
    S: Service<Request, Response = Response<B>, Future: Send + 'static, Error: Send + 'static>,
    F: Fn(&Request) -> Group,
    B: Body + Send + 'static,
{
    type Response = Response<GroupBody<B>>;
    type Error = S::Error;
    type Future = WithBodies<ResponseFuture<Result<Response<B>, S::Error>>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, request: Request) -> Self::Future {
        WithBodies(self.0.start(request))
    }
}

impl<B: Body, E> Future for WithBodies<ResponseFuture<Result<Response<B>, E>>> {
    type Output = Result<Response<GroupBody<B>>, E>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let result = ready!(Pin::new(&mut self.0).poll(context));
        Poll::Ready(result.map(|response| body::wrap(response, &self.0.placement)))
    }
}

impl<S: fmt::Debug, F> fmt::Debug for GroupService<S, F> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("GroupService")
            .field("inner", &self.inner)
            .finish_non_exhaustive()
    }
}

/// The response of a [`GroupService`]. Dropping it aborts the request.
///
/// # Panics
///
/// If the request panicked, or if the response is awaited after its runtime has shut down.
#[must_use = "dropping the response aborts the request"]
pub struct ResponseFuture<T> {
    place: Place<T>,
    placement: Placement,
    /// Applied to the output.
    finish: fn(T, &Placement) -> T,
}

/// The group and the runtime of a request.
#[derive(Clone)]
struct Placement {
    group: Group,
    handle: Handle,
}

impl Placement {
    /// Whether work that is done here would be charged to another group.
    fn needs_task(&self) -> bool {
        !context::is_polling_for(&self.handle.0, self.group.0.index)
    }

    fn spawn<F>(&self, future: F) -> ResponseFuture<F::Output>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        let task = self.group.spawn_on(future, &self.handle);
        ResponseFuture::new(Place::Task(task), self.clone())
    }
}

/// Where a request runs.
enum Place<T> {
    Caller(Kept<T>),
    Task(JoinHandle<T>),
    Ended,
}

type Boxed<T> = Pin<Box<dyn Future<Output = T> + Send>>;

/// A request that runs in whichever task of its group polls the response.
struct Kept<T> {
    /// Never locked: it only keeps the response `Sync`.
    future: Mutex<Boxed<T>>,
    /// Made where `T` is known to be `Send`.
    spawn: fn(&Group, Boxed<T>, &Handle) -> JoinHandle<T>,
}

impl<T> ResponseFuture<T> {
    fn new(place: Place<T>, placement: Placement) -> Self {
        Self {
            place,
            placement,
            finish: |output, _| output,
        }
    }

    fn polled_by_its_own_runtime(&self) -> bool {
        task::try_id().is_some()
            && Handle::try_current().is_ok_and(|current| current.id() == self.placement.handle.id())
    }
}

impl<T> Future for ResponseFuture<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let output = ready!(self.poll_output(context));
        Poll::Ready((self.finish)(output, &self.placement))
    }
}

impl<T> ResponseFuture<T> {
    fn poll_output(&mut self, context: &mut Context<'_>) -> Poll<T> {
        if let Place::Caller(kept) = &mut self.place {
            if !self.placement.needs_task() {
                let future = kept
                    .future
                    .get_mut()
                    .unwrap_or_else(PoisonError::into_inner);
                return future.as_mut().poll(context);
            }
            // The response has been handed to another group, as a buffer's worker does.
            if let Place::Caller(kept) = std::mem::replace(&mut self.place, Place::Ended) {
                let future = kept
                    .future
                    .into_inner()
                    .unwrap_or_else(PoisonError::into_inner);
                let Placement { group, handle } = &self.placement;
                self.place = Place::Task((kept.spawn)(group, future, handle));
            }
        }
        if let Place::Task(task) = &mut self.place {
            let result = ready!(Pin::new(task).poll(context));
            self.place = Place::Ended;
            match result.map_err(|error| error.try_into_panic()) {
                Ok(response) => return Poll::Ready(response),
                Err(Ok(panic)) => std::panic::resume_unwind(panic),
                Err(Err(_cancelled)) => {}
            }
        }
        // Only a shutdown cancels the task, and the service's error type has no value for that.
        // A caller on the same runtime is about to be dropped too; any other would wait for ever.
        assert!(
            self.polled_by_its_own_runtime(),
            "this request's runtime has shut down: await responses before dropping the runtime"
        );
        Poll::Pending
    }
}

impl<T> fmt::Debug for ResponseFuture<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("ResponseFuture")
            .finish_non_exhaustive()
    }
}

impl<T> Drop for ResponseFuture<T> {
    fn drop(&mut self) {
        if let Place::Task(task) = &self.place {
            task.abort();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;
    use std::sync::Arc;
    use std::task::Waker;
    use std::time::Duration;

    use super::*;
    use crate::{Builder, Runtime, time};

    type Job = Pin<Box<dyn Future<Output = Result<String, &'static str>> + Send>>;

    /// A service whose request is the future to run.
    struct Run {
        ready: Poll<Result<(), &'static str>>,
    }

    impl Service<Job> for Run {
        type Response = String;
        type Error = &'static str;
        type Future = Job;

        fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
            self.ready
        }

        fn call(&mut self, job: Job) -> Job {
            job
        }
    }

    fn service(ready: Poll<Result<(), &'static str>>) -> GroupService<Run, impl Fn(&Job) -> Group> {
        let group = Group::builder("chosen").build();
        GroupLayer::new(move |_: &Job| group.clone()).layer(Run { ready })
    }

    fn call(job: Job) -> ResponseFuture<Result<String, &'static str>> {
        service(Poll::Ready(Ok(()))).call(job)
    }

    fn runtime() -> Runtime {
        let mut builder = Builder::new_current_thread();
        builder.start_paused(true).build().unwrap()
    }

    #[test]
    fn a_request_and_its_children_run_in_the_chosen_group() {
        let job = Box::pin(async {
            let child = crate::spawn(async { Group::current().name().to_owned() });
            Ok(child.await.unwrap())
        });
        let response = runtime().block_on(async { call(job).await });
        assert_eq!(response.as_deref(), Ok("chosen"));
    }

    #[test]
    fn a_request_runs_in_its_callers_span() {
        let job = Box::pin(async {
            crate::yield_now().await;
            let span = tracing::Span::current().metadata().ok_or("no span")?;
            Ok(span.name().to_owned())
        });
        let _subscriber = tracing::subscriber::set_default(tracing_subscriber::registry());
        let response = runtime()
            .block_on(async { tracing::info_span!("request").in_scope(|| call(job)).await });
        assert_eq!(response.as_deref(), Ok("request"));
    }

    /// Called from a task of the chosen group. The request gives its task and its group.
    fn call_from_the_chosen_group() -> ResponseFuture<Result<String, &'static str>> {
        let ready = Poll::Ready(Ok(()));
        let mut service = GroupLayer::new(|_: &Job| Group::current()).layer(Run { ready });
        service.call(Box::pin(async {
            crate::yield_now().await;
            Ok(format!("{} {}", task::id(), Group::current().name()))
        }))
    }

    #[test]
    fn a_request_for_its_callers_own_group_stays_in_the_callers_task() {
        let (runtime, group) = (runtime(), Group::builder("own").build());
        let caller = group.spawn_on(
            async { call_from_the_chosen_group().await },
            runtime.handle(),
        );
        let expected = format!("{} own", caller.id());
        assert_eq!(runtime.block_on(caller).unwrap(), Ok(expected));
    }

    #[test]
    fn a_response_that_is_handed_to_another_group_leaves_its_request_in_the_chosen_one() {
        let (runtime, group) = (runtime(), Group::builder("own").build());
        let caller = group.spawn_on(async { [call_from_the_chosen_group()] }, runtime.handle());
        let [response] = runtime.block_on(caller).unwrap();
        let _: &(dyn Send + Sync + Unpin) = &response;
        let response = runtime.block_on(runtime.spawn(response)).unwrap().unwrap();
        assert!(response.ends_with(" own"), "{response}");
    }

    #[test]
    fn a_timeout_around_the_layer_is_not_held_back_by_the_groups_limit() {
        let group = Group::builder("capped").limit(0.001).build();
        let ready = Poll::Ready(Ok(()));
        let mut service = GroupLayer::new(move |_: &Job| group.clone()).layer(Run { ready });
        let greedy = Box::pin(async {
            loop {
                time::consume(Duration::from_millis(50));
                crate::yield_now().await;
            }
        });
        runtime().block_on(async {
            let (began, second) = (time::Instant::now(), Duration::from_secs(1));
            time::timeout(second, service.call(greedy))
                .await
                .unwrap_err();
            assert_eq!(began.elapsed(), second);
        });
    }

    #[test]
    fn errors_and_back_pressure_pass_through() {
        let job = Box::pin(async { Err("refused") });
        let response = runtime().block_on(async { call(job).await });
        assert_eq!(response, Err("refused"));
        let mut context = Context::from_waker(Waker::noop());
        for ready in [Poll::Pending, Poll::Ready(Err("closed"))] {
            assert_eq!(service(ready).poll_ready(&mut context), ready);
        }
    }

    #[test]
    fn dropping_the_response_drops_the_request() {
        let alive = Arc::new(());
        let held = Arc::clone(&alive);
        runtime().block_on(async {
            let response = call(Box::pin(async move {
                let _held = held;
                pending().await
            }));
            time::sleep(Duration::from_secs(1)).await;
            assert_eq!(Arc::strong_count(&alive), 2);
            drop(response);
            time::sleep(Duration::from_secs(1)).await;
            assert_eq!(Arc::strong_count(&alive), 1);
        });
    }

    #[test]
    #[should_panic = "the handler's own message"]
    fn a_panic_reaches_the_caller() {
        let job = Box::pin(async { panic!("the handler's own message") });
        let _ = runtime().block_on(async { call(job).await });
    }

    #[test]
    #[should_panic = "runtime has shut down"]
    fn a_response_that_outlives_its_runtime_does_not_hang() {
        let [response] = runtime().block_on(async { [call(Box::pin(pending()))] });
        let _ = runtime().block_on(response);
    }

    #[test]
    fn a_caller_on_a_runtime_that_cancels_the_request_waits_quietly() {
        let runtime = runtime();
        let caller = runtime.spawn(async {
            let response = call(Box::pin(pending()));
            // What a shutdown does to the request's task, while its caller is still being polled.
            let Place::Task(task) = &response.place else {
                panic!("the request has no task");
            };
            task.abort();
            time::timeout(Duration::from_secs(1), response).await
        });
        assert!(runtime.block_on(caller).unwrap().is_err());
    }
}
