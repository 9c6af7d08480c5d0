//! The report of a poll that runs too long.

use std::fmt;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use crate::raw::Id;

/// A poll that has outlasted the stall threshold, and is still running.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stall {
    /// The task.
    pub task: Id,
    /// Its name.
    pub name: Option<Arc<str>>,
    /// The name of its group.
    pub group: String,
    /// Where it was spawned.
    pub location: &'static Location<'static>,
    /// The worker that it is on.
    pub worker: usize,
    /// How long the poll has run so far.
    pub elapsed: Duration,
}

impl fmt::Display for Stall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "task {}", self.task)?;
        if let Some(name) = &self.name {
            write!(f, " {name:?}")?;
        }
        write!(
            f,
            " of group {:?}, spawned at {}, has been in one poll for {:.1?}",
            self.group, self.location, self.elapsed
        )
    }
}
