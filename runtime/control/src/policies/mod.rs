//! The PSCs, BCCs and intervention policies that ship with Flyball.
//!
//! The defaults are [`DeadlineFirst`], [`Cascade`] and [`EveryRound`].

mod cascade;
mod deadline_first;
mod every_round;
mod fixed_quantum;
mod round_robin;

pub use cascade::Cascade;
pub use deadline_first::DeadlineFirst;
pub use every_round::EveryRound;
pub use fixed_quantum::FixedQuantum;
pub use round_robin::RoundRobin;
