//! The runtime: Flyball's workers, with tokio's reactor as their driver.
//!
//! [`Runtime`], [`LocalRuntime`] and [`Handle`] dereference to Flyball's types of the same names,
//! so they can be passed to Flyball's functions and have its further methods.

/// Passes a future on, boxed if it is large: a debug build copies it at each call.
macro_rules! pass_on {
    ($runtime:expr, $method:ident, $future:ident: $type:ty) => {
        if const { flyball::task::is_boxed::<$type>() } {
            $runtime.$method(Box::pin($future))
        } else {
            $runtime.$method($future)
        }
    };
}

mod builder;
mod handle;
mod owner;

pub use builder::Builder;
pub use flyball::runtime::{
    Id, LocalOptions, RuntimeFlavor, RuntimeMetrics, TryCurrentError, worker_index,
};
#[cfg(tokio_unstable)]
pub use flyball::unstable::{Dump, TaskMeta, UnhandledPanic};
pub use handle::{EnterGuard, Handle};
pub use owner::{LocalRuntime, Runtime};
#[cfg(tokio_unstable)]
#[doc(no_inline)]
pub use real_tokio::runtime::{
    HistogramConfiguration, HistogramScale, InvalidHistogramConfiguration, LogHistogram,
    LogHistogramBuilder, RngSeed,
};

/// Whether an I/O resource failed with `error` because its runtime had shut down.
pub fn is_rt_shutdown_err(error: &std::io::Error) -> bool {
    // Older releases of tokio have the error but not this function, so it cannot be re-exported.
    const MESSAGE: &str = "A Tokio 1.x context was found, but it is being shutdown.";
    let inner = error.get_ref();
    error.kind() == std::io::ErrorKind::Other
        && inner.is_some_and(|inner| inner.source().is_none() && inner.to_string() == MESSAGE)
}

/// Task dumps. On Flyball they list the tasks, without traces.
#[cfg(tokio_unstable)]
pub mod dump {
    pub use flyball::unstable::{Dump, Task, Tasks, Trace};
}
