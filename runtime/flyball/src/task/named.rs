//! Tokio's task builder. Unlike [Flyball's own](super::Builder), it returns `io::Result`.

use std::io;
use std::panic::Location;

use super::local_set::spawn_local_with;
use super::{JoinHandle, LocalSet, is_boxed};
use crate::Handle;
use crate::raw::Info;

/// Spawns a task with a name, which the profile, snapshots and tokio-console show.
///
/// Each method panics where the function of the same name does. Only a blocking job can fail.
#[derive(Debug, Default)]
pub struct TaskBuilder<'a> {
    name: Option<&'a str>,
}

impl<'a> TaskBuilder<'a> {
    /// A builder with no name.
    pub fn new() -> Self {
        Self::default()
    }

    /// Names the task.
    pub fn name(&self, name: &'a str) -> Self {
        Self { name: Some(name) }
    }

    /// Starts a task on the current runtime.
    #[track_caller]
    pub fn spawn<F>(self, future: F) -> io::Result<JoinHandle<F::Output>>
    where
        F: Future + Send + 'static,
        F::Output: Send + 'static,
    {
        if const { is_boxed::<F>() } {
            self.spawn_on(Box::pin(future), &Handle::current())
        } else {
            self.spawn_on(future, &Handle::current())
        }
    }

    /// Starts a task on the runtime of `handle`.
    #[track_caller]
    pub fn spawn_on<F>(self, future: F, handle: &Handle) -> io::Result<JoinHandle<F::Output>>
    where
        F: Future + Send + 'static,
        F::Output: Send + 'static,
    {
        let spawned = if const { is_boxed::<F>() } {
            handle.0.spawn(Box::pin(future), self.info(), None)
        } else {
            handle.0.spawn(future, self.info(), None)
        };
        Ok(JoinHandle(spawned.into_join()))
    }

    /// Starts a task that need not be `Send`, on the current `LocalSet` or `LocalRuntime`.
    #[track_caller]
    pub fn spawn_local<F: Future + 'static>(self, future: F) -> io::Result<JoinHandle<F::Output>> {
        Ok(if const { is_boxed::<F>() } {
            spawn_local_with(Box::pin(future), self.info(), None)
        } else {
            spawn_local_with(future, self.info(), None)
        })
    }

    /// Starts a task that need not be `Send`, on `local_set`.
    #[track_caller]
    pub fn spawn_local_on<F: Future + 'static>(
        self,
        future: F,
        local_set: &LocalSet,
    ) -> io::Result<JoinHandle<F::Output>> {
        Ok(if const { is_boxed::<F>() } {
            local_set.spawn_with(Box::pin(future), self.info())
        } else {
            local_set.spawn_with(future, self.info())
        })
    }

    /// Runs a blocking function on the current runtime's pool.
    #[track_caller]
    pub fn spawn_blocking<F, R>(self, function: F) -> io::Result<JoinHandle<R>>
    where
        F: FnOnce() -> R + Send + 'static,
        R: Send + 'static,
    {
        self.spawn_blocking_on(function, &Handle::current())
    }

    /// Runs a blocking function on the pool of `handle`. It fails if that runtime has shut down,
    /// or has no thread for the job and is refused one.
    #[track_caller]
    pub fn spawn_blocking_on<F, R>(self, function: F, handle: &Handle) -> io::Result<JoinHandle<R>>
    where
        F: FnOnce() -> R + Send + 'static,
        R: Send + 'static,
    {
        if handle.0.is_closing() {
            Err(io::Error::other("blocking pool shutting down"))
        } else if const { is_boxed::<F>() } {
            (handle.0).try_spawn_blocking(Box::new(function), self.info())
        } else {
            handle.0.try_spawn_blocking(function, self.info())
        }
    }

    #[track_caller]
    fn info(&self) -> Info {
        let location = Location::caller();
        (self.name).map_or_else(|| Info::new(location), |name| Info::named(location, name))
    }
}
