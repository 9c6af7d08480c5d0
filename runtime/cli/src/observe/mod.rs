//! Who is using the CPU in a program on Flyball: `run --profile-tasks`, `profile` and `top`.
//!
//! The program makes the [`reading`]s, with Flyball's `inspect` feature. Under `run` it keeps its
//! latest in a file. A [`process`] that is running already serves them on a socket.

mod advice;
mod dashboard;
#[cfg_attr(not(target_os = "linux"), path = "no_door.rs")]
mod door;
mod grid;
mod local_polls;
mod options;
mod process;
mod profile;
mod profile_command;
mod reading;
mod routes;
mod socket;
mod stacks;
mod stored;
mod supervise;
mod top;
mod ungoverned;
mod window;

pub use profile::{run as profile, symbol_settings};
pub use profile_command::execute as profile_command;
pub use top::execute as top;
