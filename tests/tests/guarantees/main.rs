//! The kinds of fault that have hurt users of other executors, each tried on every flavour.

mod bad_input;
mod blocking;
mod panics;
mod shutdown;
mod size;
mod starvation;
mod time;
mod wakes;
