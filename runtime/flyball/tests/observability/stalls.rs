//! A stalled task here waits for its own report, so no test depends on the machine's speed.

use std::fmt::Debug;
use std::sync::Mutex;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use flyball::runtime::{Preemption, Stall};
use flyball::{Builder, Group};
use tracing::field::Field;
use tracing::{Event, Level, Metadata, Subscriber, span};

use crate::support::{AWKWARD_NAME, PATIENCE, ms, named, task};

fn flavors() -> [Builder; 2] {
    let mut multi_thread = Builder::new_multi_thread();
    multi_thread.worker_threads(2);
    [Builder::new_current_thread(), multi_thread]
}

/// Sends the stalls of tasks with [`AWKWARD_NAME`]. A busy machine can stall any other.
fn watch(builder: &mut Builder) -> Receiver<Stall> {
    let (stalls, reported) = mpsc::channel();
    builder.stall_threshold(ms(2)).on_stall(move |stall| {
        if stall.name.as_deref() == Some(AWKWARD_NAME) {
            _ = stalls.send(stall.clone());
        }
    });
    reported
}

fn stalls_so_far(handle: &flyball::Handle) -> u64 {
    let workers = handle.snapshot().workers;
    workers.iter().map(|worker| worker.stalls).sum()
}

#[test]
fn a_stall_is_reported_once_while_it_runs_and_shows_in_a_snapshot() {
    for mut builder in flavors() {
        let reported = watch(&mut builder);
        let runtime = builder.build().unwrap();
        let (handle, batch) = (runtime.handle().clone(), Group::builder("batch").build());
        let stalling = async move {
            let stall = reported.recv_timeout(PATIENCE).unwrap();
            assert!(reported.recv_timeout(ms(20)).is_err());
            (stall, handle.snapshot())
        };
        let spawner = named(AWKWARD_NAME).group(&batch);
        let (stalled, line) = (spawner.spawn_on(stalling, runtime.handle()), line!());
        let id = stalled.id();
        let (stall, snapshot) = runtime.block_on(stalled).unwrap();

        assert_eq!((stall.task, &*stall.group), (id, "batch"));
        assert_eq!(
            (stall.location.file(), stall.location.line()),
            (file!(), line)
        );
        assert!(stall.elapsed >= ms(2));
        assert!(
            stall
                .to_string()
                .contains("; its future is observability::stalls::a_stall_is")
        );
        assert!(!stall.to_string().contains(char::is_control));
        let stalled = task(&snapshot, AWKWARD_NAME);
        assert!(stalled.current_poll.unwrap() >= ms(20));
        let group = snapshot
            .groups
            .iter()
            .find(|it| it.name == "batch")
            .unwrap();
        assert_eq!(Some(group.current_polls), stalled.current_poll);
        assert!(group.share > 0.0 && group.share == stalled.share);
    }
}

#[test]
fn a_task_that_ends_the_moment_its_stall_is_found_is_still_named() {
    for mut builder in flavors() {
        let (stalls, reported) = mpsc::channel();
        builder.preemption(Preemption::Off);
        builder.stall_threshold(Duration::from_micros(200));
        builder.on_stall(move |stall| _ = stalls.send(stall.group.clone()));
        let runtime = builder.build().unwrap();
        for _ in 0..100 {
            let handle = runtime.handle().clone();
            let before = stalls_so_far(&handle);
            let ends_when_counted = async move { while stalls_so_far(&handle) == before {} };
            // The group goes with its only task.
            let group = Group::builder("brief").build();
            let stalled = group.spawn_on(ends_when_counted, runtime.handle());
            drop(group);
            runtime.block_on(stalled).unwrap();
        }
        let handle = runtime.handle().clone();
        drop(runtime);
        let groups: Vec<_> = reported.try_iter().collect();
        assert_eq!(groups.len() as u64, stalls_so_far(&handle));
        assert!(groups.len() >= 100);
        assert!(
            groups
                .iter()
                .all(|name| name == "brief" || name == "default")
        );
    }
}

/// Passes on the message of each warning about a stall.
struct Warnings(Mutex<Sender<String>>);

impl Subscriber for Warnings {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target() == "flyball::stall" && *metadata.level() == Level::WARN
    }

    fn event(&self, event: &Event<'_>) {
        event.record(&mut |field: &Field, value: &dyn Debug| {
            if field.name() == "message" {
                _ = self.0.lock().unwrap().send(format!("{value:?}"));
            }
        });
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }
    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}

#[test]
fn without_a_callback_there_is_at_most_one_warning_a_second() {
    let (warnings, logged) = mpsc::channel();
    tracing::subscriber::set_global_default(Warnings(Mutex::new(warnings))).unwrap();
    let start = Instant::now();
    let mut builder = Builder::new_multi_thread();
    builder.preemption(Preemption::Off);
    let runtime = builder.stall_threshold(ms(1)).build().unwrap();
    let handle = runtime.handle().clone();
    let stalling = async move {
        for stalls in 1..=20 {
            while stalls_so_far(&handle) < stalls {}
            flyball::yield_now().await;
        }
    };
    let batch = Group::builder("batch").build();
    let spawner = named("noisy").group(&batch);
    let (stalled, line) = (spawner.spawn_on(stalling, runtime.handle()), line!());
    runtime.block_on(stalled).unwrap();
    drop(runtime);

    let ours = logged.try_iter().filter(|text| text.contains("noisy"));
    let ours: Vec<_> = ours.collect();
    assert!((1..=1 + start.elapsed().as_secs()).contains(&(ours.len() as u64)));
    let expected = format!(
        "\"noisy\" of group \"batch\", spawned at {}:{line}:",
        file!()
    );
    assert!(ours[0].contains(&expected), "{}", ours[0]);
}

#[test]
fn a_stall_in_a_local_set_names_the_local_task() {
    let mut builder = Builder::new_current_thread();
    let reported = watch(&mut builder);
    let stall = flyball::task::LocalSet::new().block_on(&builder.build().unwrap(), async {
        let stalling = async move { reported.recv_timeout(PATIENCE).unwrap() };
        named(AWKWARD_NAME).spawn_local(stalling).await.unwrap()
    });
    assert_eq!(stall.location.file(), file!());
    assert!(stall.future.is_some());
}
