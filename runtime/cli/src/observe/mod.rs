//! Who is using the CPU in a program on Flyball: `run --profile-tasks`, and `top`.
//!
//! The program makes the [`reading`]s, with Flyball's `inspect` feature. For a profile it keeps
//! its latest in a file, and for `top` it serves them on a [`socket`].

mod advice;
mod dashboard;
mod grid;
mod profile;
mod reading;
mod socket;
mod stacks;
mod supervise;
mod top;

pub use profile::{run as profile, symbol_settings};
pub use top::execute as top;
