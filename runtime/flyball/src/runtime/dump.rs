//! Task dumps, which list the tasks and say that their traces are not to be had.
//!
//! Tokio gets a trace by polling a task in a mode that only its own scheduler can enter.

use std::fmt;
use std::panic::Location;

use super::Handle;
use crate::raw::Id;

/// The tasks that a runtime had.
#[derive(Debug)]
pub struct Dump(Tasks);

/// The tasks of a [`Dump`].
#[derive(Debug)]
pub struct Tasks(Vec<Task>);

/// One of them.
#[derive(Debug)]
pub struct Task {
    id: Id,
    trace: Trace,
}

/// Displays as where its task was spawned, and why there is no more.
#[derive(Debug)]
pub struct Trace(&'static Location<'static>);

impl Handle {
    /// Lists the tasks that have not ended, without traces.
    pub async fn dump(&self) -> Dump {
        let mut tasks = Vec::new();
        self.0.for_each_task(|(task, _)| {
            let info = task.info();
            if info.instruments.is_counted && !task.is_complete() {
                tasks.push(Task {
                    id: info.id,
                    trace: Trace(info.location()),
                });
            }
        });
        tasks.sort_unstable_by_key(Task::id);
        tasks.dedup_by_key(|task| task.id);
        Dump(Tasks(tasks))
    }

    /// Whether this task is being polled for a dump. It never is.
    pub fn is_tracing() -> bool {
        false
    }
}

impl Dump {
    /// Its tasks.
    pub fn tasks(&self) -> &Tasks {
        &self.0
    }
}

impl Tasks {
    /// The tasks, by id.
    pub fn iter(&self) -> impl Iterator<Item = &Task> {
        self.0.iter()
    }
}

impl Task {
    /// The task's id.
    pub fn id(&self) -> Id {
        self.id
    }

    /// What stands in for its trace.
    pub fn trace(&self) -> &Trace {
        &self.trace
    }
}

impl fmt::Display for Trace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "spawned at {}; task dumps have no traces on Flyball",
            self.0
        )
    }
}
