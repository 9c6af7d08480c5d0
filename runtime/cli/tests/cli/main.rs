//! Runs the binary on small projects. They share one target directory, so Flyball and tokio are
//! compiled only as often as their sources differ.

#![cfg(unix)]

mod adopt;
mod bad_input;
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod deployed;
mod environment;
mod forks;
mod forward;
mod in_place;
mod observe;
mod one_copy;
mod readme;
mod released;
mod resolve;
mod sandbox;
mod settings;
mod sources;
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod stacks;
