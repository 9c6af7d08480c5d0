//! What Flyball's tests and measurements share.

pub mod census;
mod flavor;
mod probes;

pub use flavor::{Flavor, PATIENCE, in_each_flavor, on_each_flavor, wait_until, without_hanging};
pub use probes::{
    Counter, OnDrop, assert_mentions, message_of, panic_of, poll_once, spin, wake_self,
};

/// The README's examples, which `cargo test` compiles and runs.
#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
struct Readme;

/// The examples of the scheduling page, likewise.
#[cfg(doctest)]
#[doc = include_str!("../../docs/scheduling.md")]
struct Scheduling;

/// The example of the control page, likewise.
#[cfg(doctest)]
#[doc = include_str!("../../docs/control.md")]
struct Control;

/// The example of the preemption page, likewise.
#[cfg(doctest)]
#[doc = include_str!("../../docs/preemption.md")]
struct Preemption;
