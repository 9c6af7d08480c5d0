//! The driver's part in tokio's unstable API.

use std::io;
use std::sync::Once;

use flyball::driver::DriverCounts;
use real_tokio::runtime::{Builder, Runtime};
use real_tokio::task::LocalSet;
use tracing::dispatcher::{self, DefaultGuard, Dispatch};
use tracing::level_filters::LevelFilter;

use super::TokioDriver;

/// Shows `read` a runtime that is built only for that, which async code may do too.
pub(crate) fn with_bare_runtime<R>(
    builder: &mut Builder,
    read: impl FnOnce(&Runtime) -> R,
) -> io::Result<R> {
    let runtime = builder.build()?;
    let result = read(&runtime);
    runtime.shutdown_background();
    Ok(result)
}

impl TokioDriver {
    pub(super) fn read_counts(&self) -> DriverCounts {
        let (metrics, mut counts) = (self.tokio.metrics(), DriverCounts::default());
        counts.blocking_threads = metrics.num_blocking_threads();
        counts.idle_blocking_threads = metrics.num_idle_blocking_threads();
        counts.blocking_queue_depth = metrics.blocking_queue_depth();
        counts.budget_forced_yields = metrics.budget_forced_yield_count();
        // The driver's own are deregistered only at shutdown.
        let own = self.own_descriptors;
        #[cfg(target_os = "linux")]
        let own = own + u64::from(self.door_watch().is_some());
        let deregistered = metrics.io_driver_fd_deregistered_count();
        counts.descriptors_registered = metrics.io_driver_fd_registered_count().saturating_sub(own);
        counts.descriptors_deregistered = deregistered.min(counts.descriptors_registered);
        counts.ready_events = metrics.io_driver_ready_count();
        counts
    }
}

/// Hides the span that tokio makes for one of the driver's own calls to `block_on`. Otherwise
/// tokio-console would show each turn as a task. Drop it in the first poll.
pub(super) fn hide_block_on() -> Option<DefaultGuard> {
    static FIRST: Once = Once::new();

    (LevelFilter::current() == LevelFilter::TRACE).then(|| {
        // Libraries' tasks get their spans from the same place, which `tracing` would turn off
        // for good if it first came to it with no subscriber.
        if !cfg!(flyball_whole_tree) {
            FIRST.call_once(|| drop(LocalSet::new().spawn_local(async {})));
        }
        dispatcher::set_default(&Dispatch::none())
    })
}
