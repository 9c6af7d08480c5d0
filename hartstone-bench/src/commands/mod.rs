//! One module for each command, and what they share.

mod breakdown;
pub mod cost;
mod detail;
pub mod overload;
pub mod own_set;
pub mod paper;
pub mod response;
pub mod series;
