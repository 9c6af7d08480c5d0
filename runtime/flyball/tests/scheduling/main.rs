//! The scheduler on the virtual clock, where a poll costs exactly what it consumes.

mod deadlines;
mod limits;
mod properties;
mod rounds;
mod shares;
mod support;
