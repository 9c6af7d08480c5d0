//! The kinds of fault that have hurt users of other executors, each tried on every flavour.

mod bad_input;
mod beside;
mod blocking;
mod idle;
mod panics;
#[cfg(target_os = "linux")]
mod preemption;
mod shutdown;
mod size;
mod starvation;
mod threads;
mod time;
mod wakes;
