//! The main and test attributes of the Flyball async runtime.
