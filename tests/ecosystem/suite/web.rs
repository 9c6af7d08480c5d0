//! axum as the server and reqwest as the client.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{DefaultBodyLimit, Path, Request};
use axum::routing::{get, post};
use bytes::Bytes;
use flyball::Group;
use flyball::layer::GroupLayer;
use tokio::sync::{Notify, oneshot};
use tokio::task::JoinSet;
use tower::{ServiceBuilder, ServiceExt};

use crate::harness::on_each_flavor;
use crate::loopback::{client, listen, payload};

/// Serves `app` from a task of the current group, and returns its URL.
async fn serve(app: Router) -> String {
    let (listener, address) = listen().await;
    tokio::spawn(axum::serve(listener, app).into_future());
    format!("http://{address}")
}

async fn fetch(url: String) -> String {
    let response = client().build().unwrap().get(url).send().await.unwrap();
    response.error_for_status().unwrap().text().await.unwrap()
}

async fn group_name() -> String {
    Group::current().name().to_owned()
}

#[test]
fn concurrent_clients_get_their_own_answers_over_kept_connections() {
    on_each_flavor(async || {
        let double = async |Path(number): Path<u32>| {
            tokio::time::sleep(Duration::from_millis(1)).await;
            let doubled = tokio::spawn(async move { number * 2 });
            doubled.await.unwrap().to_string()
        };
        let url = serve(Router::new().route("/{number}", get(double))).await;
        let mut clients = JoinSet::new();
        for first in (0..320).step_by(10) {
            let (client, url) = (client().build().unwrap(), url.clone());
            clients.spawn(async move {
                for number in first..first + 10 {
                    let response = client.get(format!("{url}/{number}")).send().await.unwrap();
                    assert_eq!(response.text().await.unwrap(), (number * 2).to_string());
                }
            });
        }
        clients.join_all().await;
    });
}

#[test]
fn a_large_body_goes_there_and_back() {
    on_each_flavor(async || {
        let echo = post(async |body: Bytes| body).layer(DefaultBodyLimit::disable());
        let url = serve(Router::new().route("/", echo)).await;
        let request = client().build().unwrap().post(url).body(payload());
        assert!(request.send().await.unwrap().bytes().await.unwrap() == payload());
    });
}

#[test]
fn a_client_times_out_on_a_silent_handler() {
    on_each_flavor(async || {
        let url = serve(Router::new().route("/", get(std::future::pending::<()>))).await;
        let client = client().timeout(Duration::from_millis(20)).build().unwrap();
        assert!(client.get(url).send().await.unwrap_err().is_timeout());
    });
}

#[test]
fn the_blocking_client_runs_its_own_runtime() {
    on_each_flavor(async || {
        let url = serve(Router::new().route("/", get("hello"))).await;
        let reply = tokio::task::spawn_blocking(|| {
            let client = reqwest::blocking::Client::builder().no_proxy().build()?;
            client.get(url).send()?.text()
        });
        assert_eq!(reply.await.unwrap().unwrap(), "hello");
    });
}

#[test]
fn a_graceful_shutdown_finishes_the_request_under_way() {
    on_each_flavor(async || {
        let (listener, address) = listen().await;
        let (stop, stopped) = (Arc::new(Notify::new()), Arc::new(Notify::new()));
        let signals = (Arc::clone(&stop), Arc::clone(&stopped));
        let handler = async move || {
            signals.0.notify_one();
            signals.1.notified().await;
            "finished"
        };
        let server = axum::serve(listener, Router::new().route("/", get(handler)));
        let server = server.with_graceful_shutdown(async move {
            stop.notified().await;
            stopped.notify_one();
        });
        let (served, reply) = tokio::join!(server, fetch(format!("http://{address}")));
        served.unwrap();
        assert_eq!(reply, "finished");
    });
}

#[test]
fn the_layer_runs_each_handler_in_the_chosen_group() {
    on_each_flavor(async || {
        let [short, long] = ["short", "long"].map(|name| Group::builder(name).build());
        let by_path = GroupLayer::new(move |request: &Request| match request.uri().path() {
            "/a" => short.clone(),
            _ => long.clone(),
        });
        let url = serve(Router::new().fallback(group_name).layer(by_path)).await;
        assert_eq!(fetch(format!("{url}/a")).await, "short");
        assert_eq!(fetch(format!("{url}/abc")).await, "long");
    });
}

#[test]
fn task_locals_pass_the_layer_in_the_callers_group_or_when_they_are_copied() {
    tokio::task_local!(static USER: u32);

    on_each_flavor(async || {
        let user = tower::service_fn(async |()| USER.try_with(|user| *user));
        let other = Group::builder("other").build();
        let same = ServiceBuilder::new().layer(GroupLayer::new(|_: &()| Group::current()));
        let moved = ServiceBuilder::new().layer(GroupLayer::new(move |_: &()| other.clone()));
        let copied = (moved.clone()).map_future(|request| USER.scope(USER.get(), request));
        let same = USER.scope(7, same.service(user).oneshot(()));
        let moved = USER.scope(7, moved.service(user).oneshot(()));
        let copied = USER.scope(7, copied.service(user).oneshot(()));
        let seen = [same.await.ok(), moved.await.ok(), copied.await.ok()];
        assert_eq!(seen, [Some(7), None, Some(7)]);
    });
}

#[test]
fn the_layer_drops_the_handler_of_a_client_that_left() {
    on_each_flavor(async || {
        let (started, mut starts) = tokio::sync::mpsc::unbounded_channel();
        let handler = async move || {
            let (_alive, dropped) = oneshot::channel::<()>();
            started.send(dropped).unwrap();
            std::future::pending::<()>().await;
        };
        let group = Group::builder("handlers").build();
        let layer = GroupLayer::new(move |_: &Request| group.clone());
        let url = serve(Router::new().fallback(handler).layer(layer)).await;
        let dropped = tokio::select! {
            dropped = starts.recv() => dropped.unwrap(),
            reply = fetch(url) => panic!("the handler replied {reply:?}"),
        };
        dropped.await.unwrap_err();
    });
}

#[test]
fn connection_tasks_are_flyball_tasks_on_the_whole_tree_route_only() {
    on_each_flavor(async || {
        let on_flyball = async || flyball::task::try_id().is_some().to_string();
        let url = serve(Router::new().fallback(on_flyball)).await;
        assert_eq!(fetch(url).await, cfg!(feature = "whole-tree").to_string());
    });
}

#[cfg(feature = "whole-tree")]
#[test]
fn connection_tasks_belong_to_the_group_that_called_serve() {
    on_each_flavor(async || {
        for name in ["public", "admin"] {
            let app = Router::new().fallback(group_name);
            let url = Group::builder(name).build().spawn(serve(app)).await;
            assert_eq!(fetch(url.unwrap()).await, name);
        }
    });
}

#[cfg(feature = "whole-tree")]
#[test]
fn an_unmodified_server_uses_both_workers() {
    use std::sync::{Condvar, Mutex};

    use crate::harness::{PATIENCE, run};

    // Each handler holds its thread until the other has begun, which one worker cannot do.
    let meeting = Arc::new((Mutex::new(0), Condvar::new()));
    let meet = async move || {
        let (arrived, changed) = &*meeting;
        let mut arrived = arrived.lock().unwrap();
        *arrived += 1;
        changed.notify_all();
        let wait = changed.wait_timeout_while(arrived, PATIENCE / 2, |arrived| *arrived < 2);
        assert!(!wait.unwrap().1.timed_out(), "the other handler never ran");
        format!("{:?}", std::thread::current().id())
    };
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    run(builder.worker_threads(2), async {
        let url = serve(Router::new().fallback(meet)).await;
        // The clients have threads of their own, since the handlers hold both workers.
        let [first, second] = [url.clone(), url].map(|url| {
            tokio::task::spawn_blocking(|| {
                let client = reqwest::blocking::Client::builder().no_proxy().build()?;
                client.get(url).send()?.text()
            })
        });
        let (first, second) = tokio::try_join!(first, second).unwrap();
        assert_ne!(first.unwrap(), second.unwrap());
    });
}
