//! Flyball measured beside other executors.
