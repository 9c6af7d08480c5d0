//! Refusing requests under overload.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use flyball_control::{Nanos, OutOfRange, nanos};

use crate::executor::context::with_runtime;
use crate::group::GroupSettings;
use crate::group::gate::TARGET_WAITS;
use crate::task::entered_queue;

/// Says whether the caller's [group](crate::Group) can take on one more request in good time.
///
/// Call it once for each request, before the work. It returns `Ok` below capacity and in a short
/// burst. Once the group's queue has stayed long, it refuses just enough requests to hold the wait
/// for the CPU near the group's [target](crate::GroupBuilder::target_wait). Flyball itself drops
/// nothing: what a refusal means is up to the caller. Outside a runtime it always returns `Ok`.
///
/// ```
/// # async fn render() -> String { String::new() }
/// async fn handle() -> Result<String, flyball::Overloaded> {
///     flyball::admit()?;
///     Ok(render().await)
/// }
/// ```
///
/// # Errors
///
/// If the group is overloaded, and this request is one too many.
pub fn admit() -> Result<(), Overloaded> {
    admit_to(None)
}

pub(super) fn admit_to(group: Option<&Arc<GroupSettings>>) -> Result<(), Overloaded> {
    let decision = with_runtime(|runtime| runtime.admit(group, entered_queue(runtime).as_ref()));
    decision.unwrap_or(Ok(())).map_err(|refusal| Overloaded {
        retry_after: Duration::from_nanos(refusal.retry_after),
    })
}

pub(super) fn check_target_wait(target: Duration) -> Result<Nanos, OutOfRange> {
    if TARGET_WAITS.contains(&target) {
        return Ok(nanos(target));
    }
    let allowed = format!(
        "from {:?} to {:?}",
        TARGET_WAITS.start(),
        TARGET_WAITS.end()
    );
    Err(OutOfRange::new("target_wait", target, allowed))
}

/// Why [`admit`] has refused a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Overloaded {
    retry_after: Duration,
}

impl Overloaded {
    /// How long the client should wait before it asks again. It is the time that the group needs
    /// for the work in its queue, and between 10 and 100 times its target.
    pub fn retry_after(&self) -> Duration {
        self.retry_after
    }
}

impl fmt::Display for Overloaded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "overloaded; retry after {:.0?}", self.retry_after)
    }
}

impl std::error::Error for Overloaded {}
