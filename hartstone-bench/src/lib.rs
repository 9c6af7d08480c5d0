//! The Hartstone real-time benchmark, as periodic futures.
