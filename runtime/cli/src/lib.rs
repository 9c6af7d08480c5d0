//! Runs a tokio project's whole dependency tree on the Flyball async runtime.
