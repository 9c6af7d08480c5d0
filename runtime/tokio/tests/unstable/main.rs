//! Tokio's unstable API. `scripts/unstable` runs these with the flag that it needs.

#![cfg(all(tokio_unstable, feature = "tracing"))]

mod metrics;

/// The tests of `alike.rs` pass on tokio too, so they pin its behaviour and not a guess at it.
mod on_tokio {
    use real_tokio as tokio;
    include!("alike.rs");
}

mod on_flyball {
    use flyball_tokio as tokio;
    include!("alike.rs");
}
