use std::time::Duration;

use flyball::snapshot::{GroupSnapshot, Snapshot, TaskSnapshot};
use flyball::{Builder, Runtime, time};

/// Quotes, a line break, a backslash and two ways to clear a terminal.
pub const AWKWARD_NAME: &str = "a\"b\nc\\d\u{1b}[2J\u{9b}2J";

/// How long to wait for what should happen at once. Only a failing test waits it out.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub fn paused() -> Runtime {
    let mut builder = Builder::new_current_thread();
    builder.start_paused(true).round(ms(1)).build().unwrap()
}

pub fn named(name: &str) -> flyball::task::Builder<'_> {
    flyball::task::Builder::new().name(name)
}

/// A task that always wants the CPU.
pub async fn hog() {
    loop {
        time::consume(Duration::from_micros(100));
        flyball::yield_now().await;
    }
}

#[track_caller]
pub fn group<'a>(snapshot: &'a Snapshot, name: &str) -> &'a GroupSnapshot {
    let found = snapshot.groups.iter().find(|group| group.name == name);
    found.expect("the group is listed")
}

#[track_caller]
pub fn task<'a>(snapshot: &'a Snapshot, name: &str) -> &'a TaskSnapshot {
    let mut tasks = snapshot.tasks.iter();
    let found = tasks.find(|task| task.name.as_deref() == Some(name));
    found.expect("the task is listed")
}
