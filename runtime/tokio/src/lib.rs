//! Tokio's API on the Flyball runtime.
//!
//! One line of a manifest moves an application's tasks to Flyball:
//!
//! ```toml
//! tokio = { package = "flyball-tokio", path = "../flyball/runtime/tokio", features = ["full"] }
//! ```
//!
//! [`runtime`], [`task`] and [`time`] are Flyball's. Everything else is tokio's own, with its
//! reactor turned by Flyball's workers. To move the tasks that libraries spawn as well, use
//! `cargo flyball`. `docs/migration.md` lists every difference from tokio.
//!
//! ```
//! # use flyball_tokio as tokio;
//! #[tokio::main]
//! async fn main() {
//!     let batch = flyball::Group::builder("batch").limit(0.5).build();
//!     let (sender, receiver) = tokio::sync::oneshot::channel();
//!     batch.spawn(async { sender.send(6 * 7) });
//!     assert_eq!(receiver.await, Ok(42));
//! }
//! ```

#[cfg(not(flyball_passthrough))]
mod driver;
#[cfg(not(flyball_passthrough))]
pub mod runtime;
#[cfg(not(flyball_passthrough))]
pub mod task;
#[cfg(not(flyball_passthrough))]
pub mod time;

// The latest series that the tests have run on, which a test holds to the workspace's lock file.
#[cfg(not(flyball_passthrough))]
flyball_macros::warn_if_tokio_is_newer_than!("1.54");

#[doc(no_inline)]
pub use real_tokio::*;
#[cfg(not(flyball_passthrough))]
pub use task::spawn;
