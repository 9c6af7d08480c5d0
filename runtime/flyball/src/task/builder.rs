use std::panic::Location;

use super::local_set::spawn_local_with;
use super::{JoinHandle, is_boxed};
use crate::raw::{DEFAULT_WEIGHT, Info};
use crate::runtime::group::check_weight;
use crate::{Group, Handle};

/// Spawns a task with a name, a weight or a group.
///
/// ```
/// # #[flyball::main(flavor = "current_thread")]
/// # async fn main() {
/// let indexer = flyball::task::Builder::new().name("indexer").weight(3).spawn(async { 7 });
/// assert_eq!(indexer.await.unwrap(), 7);
/// # }
/// ```
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct Builder<'a> {
    name: Option<&'a str>,
    weight: Option<u32>,
    group: Option<&'a Group>,
}

impl<'a> Builder<'a> {
    /// An unnamed task of weight 1, in the group of the task that spawns it.
    pub fn new() -> Self {
        Self::default()
    }

    /// Names the task, for snapshots and stall reports.
    pub fn name(self, name: &'a str) -> Self {
        Self {
            name: Some(name),
            ..self
        }
    }

    /// Sets the task's weight among the tasks of its group.
    ///
    /// # Panics
    ///
    /// Panics if `weight` is zero.
    #[track_caller]
    pub fn weight(self, weight: u32) -> Self {
        Self {
            weight: Some(check_weight(weight)),
            ..self
        }
    }

    /// Puts the task in `group`.
    pub fn group(self, group: &'a Group) -> Self {
        Self {
            group: Some(group),
            ..self
        }
    }

    /// Starts the task on the current runtime.
    ///
    /// # Panics
    ///
    /// Panics outside a runtime.
    #[track_caller]
    pub fn spawn<F>(self, future: F) -> JoinHandle<F::Output>
    where
        F: Future + Send + 'static,
        F::Output: Send + 'static,
    {
        self.spawn_on(future, &Handle::current())
    }

    /// Starts the task on the runtime of `handle`.
    #[track_caller]
    pub fn spawn_on<F>(self, future: F, handle: &Handle) -> JoinHandle<F::Output>
    where
        F: Future + Send + 'static,
        F::Output: Send + 'static,
    {
        JoinHandle(
            handle
                .0
                .spawn(future, self.info(), self.group.map(|group| &group.0))
                .into_join(),
        )
    }

    /// Starts a task that need not be `Send`, as [`spawn_local`](super::spawn_local) does.
    ///
    /// # Panics
    ///
    /// Panics outside a `LocalSet` or a `LocalRuntime`.
    #[track_caller]
    pub fn spawn_local<F: Future + 'static>(self, future: F) -> JoinHandle<F::Output> {
        if const { is_boxed::<F>() } {
            spawn_local_with(Box::pin(future), self.info(), self.group)
        } else {
            spawn_local_with(future, self.info(), self.group)
        }
    }

    #[track_caller]
    fn info(self) -> Info {
        let location = Location::caller();
        let mut info =
            (self.name).map_or_else(|| Info::new(location), |name| Info::named(location, name));
        info.weight = self.weight.unwrap_or(DEFAULT_WEIGHT);
        info
    }
}
