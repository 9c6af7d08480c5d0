//! Flyball, as a tokio program gets it.

use ::flyball::Group;
use flyball_tokio as api;

use super::Spawnable;

#[path = "tokio_api.rs"]
mod tokio_api;

pub use tokio_api::start;

/// Deals the tasks into the leaves of a tree of new groups of equal weight.
fn spawn_in_groups<F: Spawnable>(
    levels: crate::Groups,
    tasks: impl Iterator<Item = F>,
) -> Vec<api::task::JoinHandle<F::Output>> {
    let (top, below) = levels.split_first().expect("a tree has a level");
    let mut groups = Vec::from_iter((0..*top).map(|_| Group::builder("top").build()));
    for &children in below {
        let parents = (groups.iter()).flat_map(|parent| std::iter::repeat_n(parent, children));
        groups = Vec::from_iter(parents.map(|it| Group::builder("child").parent(it).build()));
    }
    let placed = tasks.zip(groups.iter().cycle());
    placed.map(|(task, group)| group.spawn(task)).collect()
}
