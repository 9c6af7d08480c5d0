//! Flyball, as a tokio program gets it.

use ::flyball::Group;
use flyball_tokio as api;

use super::Spawnable;

#[path = "tokio_api.rs"]
mod tokio_api;

pub use tokio_api::start;

/// Deals the tasks into new groups of equal weight.
fn spawn_in_groups<F: Spawnable>(
    groups: usize,
    tasks: impl Iterator<Item = F>,
) -> Vec<api::task::JoinHandle<F::Output>> {
    let groups: Vec<_> = (0..groups)
        .map(|index| Group::builder(format!("group {index}")).build())
        .collect();
    let placed = tasks.zip(groups.iter().cycle());
    placed.map(|(task, group)| group.spawn(task)).collect()
}
