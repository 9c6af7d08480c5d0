//! Tokio's API on the Flyball async runtime.
