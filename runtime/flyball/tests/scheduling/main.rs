//! The scheduler on the virtual clock, where a poll costs exactly what it consumes.

mod allowances;
mod blocking_jobs;
mod comparison;
mod deadlines;
mod limits;
mod local_sets;
mod nesting;
mod overload;
mod policies;
mod preemption;
mod properties;
mod rounds;
mod shares;
mod spawning;
mod starvation;
mod stretches;
mod support;
