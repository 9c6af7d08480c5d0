//! The PSCs, BCCs and intervention policies that ship with Flyball.
//!
//! The defaults are [`DeadlineFirst`], [`Cascade`] and [`EveryRound`].

mod cascade;
mod deadline_first;
mod earliest_deadline;
mod every_round;
mod fair_share;
mod fixed_quantum;
mod least_laxity;
mod one_slot;
mod quantum_round_robin;
mod ranked;
mod round_robin;
mod selfish_round_robin;
mod shortest_remaining;
mod threshold;
mod unbounded;

pub use cascade::Cascade;
pub use deadline_first::DeadlineFirst;
pub use earliest_deadline::EarliestDeadline;
pub use every_round::EveryRound;
pub use fair_share::FairShare;
pub use fixed_quantum::FixedQuantum;
pub use least_laxity::LeastLaxity;
pub use one_slot::OneSlot;
pub use quantum_round_robin::QuantumRoundRobin;
pub use round_robin::RoundRobin;
pub use selfish_round_robin::SelfishRoundRobin;
pub use shortest_remaining::ShortestRemaining;
pub use threshold::Threshold;
pub use unbounded::Unbounded;
