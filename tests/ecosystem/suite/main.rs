//! Tokio's ecosystem on Flyball, with real clients and servers on loopback.
//!
//! The same source runs on both routes. The `whole-tree` feature marks what holds only when the
//! libraries' tokio is Flyball too.

mod always_ready;
mod grpc;
mod harness;
mod http_versions;
mod loopback;
mod operating_system;
mod routes;
mod streams;
mod utilities;
mod web;
