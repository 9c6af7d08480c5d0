//! Tokio itself.

use ::tokio as api;

use super::Spawnable;

#[path = "tokio_api.rs"]
mod tokio_api;

pub use tokio_api::start;

/// Tokio has no groups, so it runs the same tasks without them.
fn spawn_in_groups<F: Spawnable>(
    _groups: crate::Groups,
    tasks: impl Iterator<Item = F>,
) -> Vec<api::task::JoinHandle<F::Output>> {
    tasks.map(api::spawn).collect()
}
