//! Flyball measured beside other executors.
//!
//! This library holds what is measured. The criterion benches and the `flyball-benches` program
//! decide how often, and print the results.

mod crowd;
mod jobs;
mod round;
mod runtimes;
mod workload;

pub use crowd::{Crowd, CrowdPolls, Groups};
pub use jobs::{Served, Stream, passes_a_second};
pub use round::{ROUND_SIZES, Regulator, RoundCost, Rounds};
pub use runtimes::{Flavor, Probes, Runner, Runtime, Usage};
pub use workload::Workload;

/// Implements `Display` with the names that the command line takes.
macro_rules! display_as_argument {
    ($type:ty) => {
        impl std::fmt::Display for $type {
            fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                let value = clap::ValueEnum::to_possible_value(self).ok_or(std::fmt::Error)?;
                formatter.write_str(value.get_name())
            }
        }
    };
}

display_as_argument!(Flavor);
display_as_argument!(Runtime);
display_as_argument!(Workload);
