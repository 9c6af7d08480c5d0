//! An async runtime whose scheduler is a feedback controller.
//!
//! Flyball polls futures in rounds. It times every poll, and feeds the times back into the
//! budgets of the next round, so that weights, limits and deadlines hold whatever the length of
//! each task's polls. Whatever tokio also has keeps tokio's name, signature and meaning.
//!
//! ```
//! use std::time::Duration;
//!
//! # fn compress_a_block() {}
//! # fn read_sensors() {}
//! #[flyball::main]
//! async fn main() -> Result<(), Box<dyn std::error::Error>> {
//!     // Weights divide the CPU among the groups that want it. A limit, in cores, is a hard cap.
//!     let batch = flyball::Group::builder("batch").weight(1).limit(0.5).build();
//!     batch.spawn(async {
//!         loop {
//!             compress_a_block();
//!             flyball::checkpoint().await;
//!         }
//!     });
//!
//!     let control_loop = flyball::Periodic::new(Duration::from_millis(10))
//!         .work(Duration::from_millis(2))
//!         .spawn(|mut ticks| async move {
//!             for _ in 0..5 {
//!                 ticks.next().await;
//!                 read_sensors();
//!             }
//!         })?;
//!     Ok(control_loop.await?)
//! }
//! ```
//!
//! On Linux, a multi-thread runtime [preempts](runtime::Preemption) long polls. Elsewhere long
//! work should call [`checkpoint`] now and then. Blocking calls belong in [`task::spawn_blocking`].

#[cfg(feature = "actix")]
pub mod actix;
pub mod driver;
mod executor;
mod group;
#[cfg(feature = "tower")]
pub mod layer;
mod local;
#[cfg(all(test, flyball_loom))]
mod models;
mod observe;
mod periodic;
mod quota;
mod raw;
mod routes;
mod rules;
pub mod runtime;
pub mod snapshot;
mod sys;
pub mod task;
mod threads;
pub mod time;
mod timers;
#[cfg(tokio_unstable)]
#[doc(hidden)] // For flyball-tokio.
pub mod unstable;
mod worker;

pub use flyball_control as control;
#[cfg(feature = "macros")]
pub use flyball_macros::{main, test};

pub use periodic::{Periodic, PeriodicError, Ticks};
pub use raw::DeadlineStats;
#[doc(hidden)] // For hartstone-bench, whose task files are read as rules files are.
pub use rules::text as saved_text;
pub use runtime::admission::{Overloaded, admit};
pub use runtime::group::{Group, GroupBuilder};
pub use runtime::{Builder, Handle, Runtime};
pub use task::{AbortHandle, JoinError, JoinHandle, JoinSet, checkpoint, spawn, yield_now};
