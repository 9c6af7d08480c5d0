//! Reads a program's tasks as tokio-console does. `scripts/unstable --console` runs it.

use std::collections::HashMap;
use std::future::{pending, poll_fn};
use std::task::Poll;
use std::time::{Duration, Instant};

use console_api::field::{Name, Value};
use console_api::instrument::InstrumentRequest;
use console_api::instrument::instrument_client::InstrumentClient;
use console_api::tasks::{Stats, Task};
use tokio::sync::oneshot;
use tokio::task::{Builder, LocalSet, yield_now};

/// Only a failing test waits this out.
const PATIENCE: Duration = Duration::from_secs(60);

/// What the console would show, by span.
#[derive(Debug, Default)]
struct View {
    tasks: HashMap<u64, Task>,
    stats: HashMap<u64, Stats>,
    resources: Vec<String>,
}

fn field(task: &Task, name: &str) -> String {
    let name = Some(Name::StrName(name.to_owned()));
    let field = task.fields.iter().find(|field| field.name == name);
    match field.and_then(|field| field.value.clone()) {
        Some(Value::DebugVal(text) | Value::StrVal(text)) => text,
        Some(Value::U64Val(number)) => number.to_string(),
        _ => String::new(),
    }
}

impl View {
    fn named(&self, name: &str) -> Option<(&Task, &Stats)> {
        let mut tasks = self.tasks.iter();
        let (span, task) = tasks.find(|(_, task)| field(task, "task.name") == name)?;
        Some((task, self.stats.get(span)?))
    }

    fn has_ended(&self, name: &str) -> bool {
        self.named(name)
            .is_some_and(|(_, stats)| stats.dropped_at.is_some())
    }

    /// Follows the updates until `is_complete`. It is on a runtime that no subscriber sees.
    fn read(socket: &str, is_complete: impl Fn(&Self) -> bool) -> Self {
        let _unseen = tracing::subscriber::set_default(tracing::subscriber::NoSubscriber::new());
        let mut builder = tokio::runtime::Builder::new_current_thread();
        builder.enable_all().build().unwrap().block_on(async {
            let (mut view, start) = (Self::default(), Instant::now());
            let mut client = loop {
                match InstrumentClient::connect(format!("unix://{socket}")).await {
                    Ok(client) => break client,
                    Err(error) => assert!(start.elapsed() < PATIENCE, "{error}"),
                }
                tokio::time::sleep(Duration::from_millis(10)).await;
            };
            let updates = client.watch_updates(InstrumentRequest {}).await;
            let mut updates = updates.unwrap().into_inner();
            while !is_complete(&view) {
                assert!(start.elapsed() < PATIENCE, "{view:#?}");
                let update = updates.message().await.unwrap().unwrap();
                let resources = update.resource_update.unwrap().new_resources;
                (view.resources).extend(resources.into_iter().map(|it| it.concrete_type));
                let update = update.task_update.unwrap();
                assert_eq!(update.dropped_events, 0);
                let by_span = |task: Task| (task.id.unwrap().id, task);
                view.tasks.extend(update.new_tasks.into_iter().map(by_span));
                view.stats.extend(update.stats_update);
            }
            view
        })
    }
}

#[test]
fn the_console_shows_flyballs_tasks() {
    let directory = tempfile::tempdir().unwrap();
    let socket = directory.path().join("console");
    console_subscriber::ConsoleLayer::builder()
        .server_addr(socket.as_path())
        .publish_interval(Duration::from_millis(20))
        .init();

    let runtime = tokio::runtime::Runtime::new().unwrap();
    let named = |name| Builder::new().name(name);
    let (id, line) = runtime.block_on(async {
        let (sender, waker) = oneshot::channel();
        let mut sender = Some(sender);
        let work = async move {
            yield_now().await;
            poll_fn(|cx| {
                let Some(sender) = sender.take() else {
                    return Poll::Ready(());
                };
                drop(cx.waker().clone());
                sender.send(cx.waker().clone()).unwrap();
                Poll::Pending
            })
            .await;
        };
        let (worker, line) = (named("worker").spawn(work).unwrap(), line!());
        named("sleeper").spawn(pending::<()>()).unwrap();
        waker.await.unwrap().wake();
        let id = worker.id();
        worker.await.unwrap();

        named("job").spawn_blocking(|| ()).unwrap().await.unwrap();
        let set = LocalSet::new();
        named("local").spawn_local_on(async {}, &set).unwrap();
        set.await;
        // This is tokio's own on the rename route.
        let library = tokio_util::task::TaskTracker::new();
        library.spawn(tokio::task::yield_now()).await.unwrap();
        // Each of these takes a turn of the driver.
        for _ in 0..20 {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        named("last").spawn(async {}).unwrap().await.unwrap();
        (id, line)
    });
    // Tokio has no such method, so this is Flyball.
    let on_flyball = runtime.handle().snapshot().tasks;
    assert_eq!(on_flyball[0].name.as_deref(), Some("sleeper"));

    let ended = ["worker", "job", "local", "last"];
    let view = View::read(socket.to_str().unwrap(), |view| {
        ended.iter().all(|name| view.has_ended(name))
    });

    let (worker, stats) = view.named("worker").unwrap();
    let location = worker.location.clone().unwrap();
    assert_eq!((location.file(), location.line()), (file!(), line));
    assert_eq!(field(worker, "task.id"), id.to_string());
    assert_eq!(stats.poll_stats.unwrap().polls, 3);
    assert_eq!(stats.wakes, 2);
    assert_eq!(stats.self_wakes, 1);
    assert_eq!((stats.waker_clones, stats.waker_drops), (2, 2));
    assert!(view.named("sleeper").unwrap().1.dropped_at.is_none());

    assert!(view.resources.iter().any(|it| it == "Sender|Receiver"));

    let kinds = ended.map(|name| field(view.named(name).unwrap().0, "kind"));
    assert_eq!(kinds, ["task", "blocking", "local", "task"]);
    let of_kind = |kind: &str| {
        let tasks = view.tasks.values();
        tasks.filter(|task| field(task, "kind") == kind).count()
    };
    assert_eq!(of_kind("task"), 4, "{view:#?}");
    assert_eq!(of_kind("block_on"), 1, "{view:#?}");
}
