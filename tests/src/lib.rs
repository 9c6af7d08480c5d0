//! Tests of Flyball through its public API.
