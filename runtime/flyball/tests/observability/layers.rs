//! The layers that name and refuse requests, around a service that each request scripts.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use axum_core::body::Body;
use flyball::layer::{AdmitLayer, GroupLayer, RouteLayer};
use flyball::runtime::Preemption;
use flyball::snapshot::Snapshot;
use flyball::{Group, Handle, task, time};
use futures::future::{BoxFuture, join_all, poll_fn};
use futures::{FutureExt, StreamExt, stream};
use http::{Request, Response, StatusCode};
use http_body::Body as _;
use tower_layer::Layer;
use tower_service::Service;

use crate::rules::{RulesFile, wait_for};
use crate::support::{group, ms, paused};

type Script = BoxFuture<'static, Response<Body>>;

/// Answers with what the request's body makes.
#[derive(Clone)]
struct Scripted;

impl Service<Request<Script>> for Scripted {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Script>) -> Self::Future {
        request.into_body().map(Ok).boxed()
    }
}

#[derive(Clone)]
struct Pattern(String);

fn routes() -> RouteLayer {
    RouteLayer::new(|pattern: &Pattern| &pattern.0)
}

/// For a route such as `GET /a`, or for none if there is only a method.
fn request(route: &str, script: impl Future<Output = Body> + Send + 'static) -> Request<Script> {
    let (method, pattern) = route.split_once(' ').unwrap_or((route, ""));
    let mut request = Request::builder().method(method);
    if !pattern.is_empty() {
        request = request.extension(Pattern(pattern.to_owned()));
    }
    request.body(script.map(Response::new).boxed()).unwrap()
}

async fn work(cost: Duration) -> Body {
    time::consume(cost);
    Body::empty()
}

/// Serves a request to the end of its body, which it returns.
async fn serve(layer: RouteLayer, request: Request<Script>) -> String {
    let Ok(response) = layer.layer(Scripted).call(request).await;
    let (mut body, mut text) = (response.into_body(), Vec::new());
    while let Some(frame) = poll_fn(|context| Pin::new(&mut body).poll_frame(context)).await {
        text.extend(frame.unwrap().into_data().unwrap());
    }
    String::from_utf8(text).unwrap()
}

fn rows(snapshot: &Snapshot) -> Vec<(&str, u64, Duration)> {
    let routes = snapshot.routes.iter();
    Vec::from_iter(routes.map(|route| (&*route.name, route.requests, route.polls.time)))
}

async fn whereabouts() -> Body {
    Body::from(format!("{} {:?}", Group::current().name(), task::try_id()))
}

#[test]
fn requests_and_their_bodies_are_timed_by_route_and_stay_in_their_callers_task() {
    let snapshot = paused().block_on(async {
        let report = async || {
            time::consume(ms(5));
            time::sleep(ms(100)).await;
            Body::from_stream(stream::iter(0..2).map(|_| {
                time::consume(ms(1));
                Ok::<_, Infallible>("row")
            }))
        };
        for _ in 0..3 {
            assert_eq!(
                serve(routes(), request("GET /r/{id}", report())).await,
                "rowrow"
            );
        }
        for (route, cost) in [("MADE-UP /a", 2), ("ANOTHER /a", 2), ("GET", 1)] {
            serve(routes(), request(route, work(ms(cost)))).await;
        }
        let caller = flyball::spawn(serve(routes(), request("PUT /b", whereabouts())));
        let expected = format!("default {:?}", Some(caller.id()));
        assert_eq!(caller.await.unwrap(), expected);
        Handle::current().snapshot()
    });
    let expected = [
        ("GET /r/{id}", 3, ms(21)),
        ("OTHER /a", 2, ms(4)),
        ("(unmatched)", 1, ms(1)),
        ("PUT /b", 1, ms(0)),
    ];
    assert_eq!(rows(&snapshot), expected);
}

#[test]
fn names_are_bounded_in_number_and_length_and_a_rule_still_finds_a_route_beyond_them() {
    let file = RulesFile::new("many-routes", "{ name = 'last', route = 'GET /last' }");
    let snapshot = file.paused().unwrap().block_on(async {
        for number in 0..600 {
            let route = format!("GET /{number}{}", "é".repeat(500));
            serve(routes(), request(&route, work(ms(1)))).await;
        }
        let last = serve(routes(), request("GET /last", whereabouts())).await;
        assert!(last.starts_with("last "), "{last}");
        Handle::current().snapshot()
    });
    assert_eq!(snapshot.routes.len(), 513);
    assert_eq!(rows(&snapshot)[0], ("(other)", 89, ms(88)));
    assert!(snapshot.routes.iter().all(|route| route.name.len() <= 260));
}

#[test]
fn a_grpc_path_is_kept_once_a_call_to_it_has_succeeded() {
    let call = |path: &str, status: &'static str| {
        let script = work(ms(1)).map(move |body| {
            let response = Response::builder().header("content-type", "application/grpc");
            response.header("grpc-status", status).body(body).unwrap()
        });
        serve(
            RouteLayer::grpc(),
            Request::post(path).body(script.boxed()).unwrap(),
        )
    };
    let snapshot = paused().block_on(async {
        for number in 0..1000 {
            call(&format!("/made.Up/{number}"), "12").await;
        }
        for status in ["0", "5"] {
            call("/shop.Reports/Render", status).await;
        }
        Handle::current().snapshot()
    });
    let expected = [
        ("(unmatched)", 1000, ms(1000)),
        ("/shop.Reports/Render", 2, ms(2)),
    ];
    assert_eq!(rows(&snapshot), expected);
}

#[test]
fn a_rule_takes_only_its_route_and_yields_to_a_group_that_code_chose() {
    let groups = "{ name = 'tasks', task = '*' }, { name = 'reports', route = '* /r/*' }";
    let file = RulesFile::new("routes", groups);
    file.paused().unwrap().block_on(async {
        let group_of = async |route| {
            let found = serve(routes(), request(route, whereabouts())).await;
            found.split(' ').next().unwrap().to_owned()
        };
        assert_eq!(group_of("GET /r/{id}").await, "reports");
        assert_eq!(group_of("GET /").await, "default");
        let chosen = Group::builder("chosen")
            .build()
            .spawn(group_of("GET /r/{id}"));
        assert_eq!(chosen.await.unwrap(), "chosen");
    });
}

#[test]
fn a_new_rule_caps_requests_and_bodies_that_are_under_way() {
    let step = async || {
        time::consume(ms(1));
        flyball::yield_now().await;
        Ok::<_, Infallible>("")
    };
    let handler = async move {
        loop {
            _ = step().await;
        }
    };
    let streamer = async move { Body::from_stream(stream::repeat(()).then(move |()| step())) };
    let file = RulesFile::new("route-edit", "");
    let runtime = file.paused().unwrap();
    runtime.spawn(serve(routes(), request("GET /handler", handler)));
    runtime.spawn(serve(routes(), request("GET /body", streamer)));
    let run = |length| runtime.block_on(async { time::sleep(length).await });
    run(ms(100));

    file.write("{ name = 'capped', limit = 0.2, route = ['GET /handler', 'GET /body'] }");
    let earlier = wait_for(&runtime, |snapshot| {
        run(ms(200));
        let patterns = &snapshot.rules.as_ref().unwrap().patterns;
        patterns.iter().filter(|it| it.has_matched).count() == 2
    });
    run(ms(5000));
    let snapshot = runtime.handle().snapshot().since(&earlier);
    assert!((group(&snapshot, "capped").share - 0.2).abs() < 0.01);
    assert!(group(&snapshot, "default").share < 0.001);
}

#[test]
fn a_request_in_a_task_of_its_own_ends_with_its_response_and_passes_on_a_panic() {
    let file = RulesFile::new("route-ends", "{ name = 'all', route = '*' }");
    file.paused().unwrap().block_on(async {
        let endless = serve(routes(), request("GET /", std::future::pending()));
        time::timeout(ms(1), endless).await.unwrap_err();
        time::sleep(ms(1)).await;
        assert_eq!(group(&Handle::current().snapshot(), "all").tasks, 0);

        let broken = request("GET /", async { panic!("the handler's own") });
        let panic = flyball::spawn(serve(routes(), broken)).await.unwrap_err();
        assert_eq!(
            panic.into_panic().downcast_ref(),
            Some(&"the handler's own")
        );
    });
}

#[test]
fn outside_a_runtime_the_layers_pass_requests_on() {
    let mut service = routes().layer(AdmitLayer::new().layer(Scripted));
    let response = service.call(request("GET /", async { Body::from("hello") }));
    let Ok(response) = futures::executor::block_on(response);
    assert_eq!(response.body().size_hint().exact(), Some(5));
}

#[test]
fn a_flooded_group_refuses_in_the_requests_protocol_and_never_an_exempt_path() {
    let flooded = Group::builder("flooded").build();
    let admit = AdmitLayer::new().exempt("/health*").layer(Scripted);
    let chosen = flooded.clone();
    let mut service = GroupLayer::new(move |_: &Request<Script>| chosen.clone()).layer(admit);
    let kinds = [
        ("/work", "text/plain"),
        ("/a.B/C", "application/grpc+proto"),
        ("/healthz", ""),
    ];
    let (responses, snapshot) = paused().block_on(async {
        let (mut responses, start) = (Vec::new(), time::Instant::now());
        for tick in 0..1000 {
            time::sleep_until(start + ms(tick)).await;
            for (path, content_type) in kinds {
                let cost = if path == "/healthz" { ms(0) } else { ms(2) };
                let request = Request::post(path).header("content-type", content_type);
                let request = request.body(work(cost).map(Response::new).boxed());
                responses.push(service.call(request.unwrap()));
            }
        }
        (join_all(responses).await, Handle::current().snapshot())
    });
    let of_kind = |kind| responses.iter().flatten().skip(kind).step_by(kinds.len());

    let refused = Vec::from_iter(of_kind(0).filter(|it| it.status() != StatusCode::OK));
    assert_eq!(refused[0].status(), StatusCode::SERVICE_UNAVAILABLE);
    assert_eq!(refused[0].headers()["retry-after"], "1");

    let unavailable = Vec::from_iter(of_kind(1).filter(|it| !it.headers().is_empty()));
    assert_eq!(unavailable[0].status(), StatusCode::OK);
    assert_eq!(unavailable[0].headers()["grpc-status"], "14");
    assert_eq!(unavailable[0].headers()["content-type"], kinds[1].1);
    assert!(
        unavailable[0]
            .headers()
            .contains_key("grpc-retry-pushback-ms")
    );

    assert!(of_kind(2).all(|it| it.status() == StatusCode::OK));
    let flooded = group(&snapshot, "flooded");
    assert_eq!(flooded.refused as usize, refused.len() + unavailable.len());
    assert_eq!(flooded.admitted + flooded.refused, 2000);
    // No handler has run for a refused request.
    assert_eq!(flooded.polls.time, ms(2) * flooded.admitted as u32);
}

#[cfg(feature = "actix")]
#[test]
fn the_middleware_names_a_local_request_and_a_rule_moves_it() {
    use actix_service::{Service, Transform, fn_service};
    use flyball::actix::RouteMiddleware;

    type Line = (&'static str, &'static str);
    let file = RulesFile::new("actix", "{ name = 'reports', route = 'GET /r' }");
    let runtime = file.paused().unwrap();
    task::LocalSet::new().block_on(&runtime, async {
        let handler = fn_service(async |_: Line| {
            let not_send = std::rc::Rc::new(Group::current().name().to_owned());
            time::consume(ms(2));
            Ok::<_, ()>(not_send)
        });
        let routes = RouteMiddleware::new(|line: &Line| &line.0, |line| Some(line.1.to_owned()));
        let service = routes.new_transform(handler).await.unwrap();
        assert_eq!(*service.call(("GET", "/r")).await.unwrap(), "reports");
        assert_eq!(*service.call(("GET", "/")).await.unwrap(), "default");
    });
    let expected = [("GET /", 1, ms(2)), ("GET /r", 1, ms(2))];
    assert_eq!(rows(&runtime.handle().snapshot()), expected);
}

#[test]
fn a_request_is_not_timed_while_it_is_suspended() {
    let mut builder = flyball::Builder::new_multi_thread();
    let builder = builder.worker_threads(1).preemption(Preemption::Polls);
    let runtime = builder.start_paused(true).build().unwrap();
    let capped = Group::builder("capped").limit(0.1).build();
    let timed = async {
        let start = time::Instant::now();
        serve(routes(), request("GET /", work(ms(50)))).await;
        start.elapsed()
    };
    let elapsed = runtime.block_on(capped.spawn_on(timed, runtime.handle()));
    assert!(elapsed.unwrap() > ms(200));
    assert_eq!(rows(&runtime.handle().snapshot()), [("GET /", 1, ms(50))]);
}
