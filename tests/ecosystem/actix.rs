//! actix-web, which builds runtimes of its own and so is on Flyball only on the whole-tree route.

use std::cell::Cell;
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use actix_web::body::MessageBody;
use actix_web::dev::{ServiceRequest, ServiceResponse};
use actix_web::error::ErrorServiceUnavailable;
use actix_web::middleware::{Next, from_fn};
use actix_web::web::{self, Bytes, Data, Path, PayloadConfig};
use actix_web::{App, Error, HttpResponse, HttpServer, Responder, rt};
use flyball::actix::RouteMiddleware;
use flyball::{Group, Handle};
use futures_util::StreamExt;
use futures_util::future::join_all;

/// More than a socket's buffer holds.
const LARGE: usize = 4 << 20;

async fn admit(
    request: ServiceRequest,
    next: Next<impl MessageBody>,
) -> Result<ServiceResponse<impl MessageBody>, Error> {
    flyball::admit().map_err(ErrorServiceUnavailable)?;
    next.call(request).await
}

async fn double(number: Path<u32>) -> impl Responder {
    let number = *number;
    rt::time::sleep(Duration::from_millis(1)).await;
    let local = rt::spawn(async move { *Rc::new(number) }).await.unwrap();
    web::block(move || (local + number).to_string()).await
}

async fn count(visits: Data<Cell<u32>>) -> impl Responder {
    visits.set(visits.get() + 1);
    visits.get().to_string()
}

async fn stream() -> impl Responder {
    let chunks = futures_util::stream::iter(0..5).then(async |number| {
        rt::time::sleep(Duration::from_millis(1)).await;
        Ok::<_, Error>(Bytes::from(number.to_string()))
    });
    HttpResponse::Ok().streaming(chunks)
}

/// What the worker's runtime knows.
async fn describe() -> impl Responder {
    let snapshot = Handle::current().snapshot();
    let mut routes = Vec::from_iter(snapshot.routes.iter().map(|it| (&it.name, it.requests)));
    routes.sort();
    let own = flyball::task::id().to_string();
    let is_listed = snapshot.tasks.iter().any(|task| task.id.to_string() == own);
    let admitted = snapshot.groups[0].admitted;
    format!("{routes:?} {admitted} {is_listed}")
}

/// Runs `test` with the URL of a server that has one worker, and then stops that gracefully.
fn with_server(test: impl AsyncFnOnce(&str)) {
    let app = || {
        let in_group = async || {
            let group = Group::builder("chosen").build();
            let builder = flyball::task::Builder::new().group(&group);
            let child = async { rt::spawn(async { Group::current() }).await.unwrap() };
            builder.spawn_local(child).await.unwrap().name().to_owned()
        };
        let routes = RouteMiddleware::new(ServiceRequest::method, ServiceRequest::match_pattern);
        App::new()
            .app_data(Data::new(Cell::new(0_u32)))
            .app_data(PayloadConfig::new(LARGE))
            .service(web::scope("/double").route("/{number}", web::get().to(double)))
            .route("/count", web::get().to(count))
            .route("/stream", web::get().to(stream))
            .route("/echo", web::post().to(async |body: Bytes| body))
            .route("/group", web::get().to(in_group))
            .route("/describe", web::get().to(describe))
            .wrap(from_fn(admit))
            .wrap(routes)
    };
    rt::System::new().block_on(async {
        let server = HttpServer::new(app).workers(1).disable_signals();
        let server = server.bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let url = format!("http://{}", server.addrs()[0]);
        let server = server.run();
        let (handle, server) = (server.handle(), rt::spawn(server));
        test(&url).await;
        handle.stop(true).await;
        server.await.unwrap().unwrap();
    });
}

fn client() -> reqwest::Client {
    let builder = reqwest::Client::builder().no_proxy();
    builder.timeout(Duration::from_secs(60)).build().unwrap()
}

async fn fetch(url: String) -> String {
    let response = client().get(url).send().await.unwrap();
    response.text().await.unwrap()
}

#[test]
fn concurrent_requests_use_timers_local_tasks_and_blocking_jobs() {
    with_server(async |url| {
        let replies = join_all((0..24).map(|number| fetch(format!("{url}/double/{number}")))).await;
        assert_eq!(
            replies,
            Vec::from_iter((0..24).map(|it| (2 * it).to_string()))
        );
    });
}

#[test]
fn a_worker_keeps_state_that_is_not_sync() {
    with_server(async |url| {
        for expected in ["1", "2", "3"] {
            assert_eq!(fetch(format!("{url}/count")).await, expected);
        }
    });
}

#[test]
fn streamed_and_large_bodies_arrive_whole() {
    with_server(async |url| {
        assert_eq!(fetch(format!("{url}/stream")).await, "01234");
        let body = Vec::from_iter((0..LARGE as u32 / 4).flat_map(u32::to_le_bytes));
        let response = client()
            .post(format!("{url}/echo"))
            .body(body.clone())
            .send();
        assert!(response.await.unwrap().bytes().await.unwrap() == body);
    });
}

#[test]
fn a_local_task_passes_its_group_on() {
    with_server(async |url| assert_eq!(fetch(format!("{url}/group")).await, "chosen"));
}

#[test]
fn a_connection_is_a_task_and_its_requests_are_named_by_their_routes() {
    with_server(async |url| {
        for path in ["double/1", "double/2", "nothing"] {
            fetch(format!("{url}/{path}")).await;
        }
        let routes = r#"[("(unmatched)", 1), ("GET /describe", 1), ("GET /double/{number}", 2)]"#;
        assert_eq!(
            fetch(format!("{url}/describe")).await,
            format!("{routes} 4 true")
        );
    });
}
