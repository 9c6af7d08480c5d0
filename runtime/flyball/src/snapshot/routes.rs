//! Requests summed by their route.

use std::cmp::Reverse;
use std::sync::Arc;

#[cfg(feature = "serde")]
use serde::{Deserialize, Serialize};

use super::Polls;

/// The requests of one route, as a `RouteLayer` or a `RouteMiddleware` has named them.
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(Serialize, Deserialize))]
#[non_exhaustive]
pub struct RouteSnapshot {
    /// Such as `GET /reports/{id}`. Requests that matched no route are `(unmatched)`. Only 512 names
    /// are kept, and the requests of any more are `(other)`.
    pub name: Arc<str>,
    /// The number of requests that have begun.
    pub requests: u64,
    /// Their polls that have ended. That time is also in the tasks that they ran in.
    pub polls: Polls,
}

impl RouteSnapshot {
    /// Sums the parts that have the same name, and puts the most poll time first.
    pub(crate) fn merge(parts: impl IntoIterator<Item = Self>) -> Vec<Self> {
        let mut parts = Vec::from_iter(parts);
        parts.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        parts.dedup_by(|part, sum| {
            let is_same = part.name == sum.name;
            if is_same {
                sum.requests += part.requests;
                sum.polls.add(part.polls);
            }
            is_same
        });
        parts.sort_by_key(|sum| Reverse(sum.polls.time));
        parts
    }
}
