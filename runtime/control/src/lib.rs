//! The regulators and scheduling policies of the Flyball async runtime.
