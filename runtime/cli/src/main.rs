//! `cargo flyball`: runs a tokio project's whole dependency tree on Flyball.
//!
//! A Cargo patch replaces `tokio` with a package of the same name and version that is built from
//! flyball-tokio's source ([`packages`]). [`whole_tree`] works out the patches that a project
//! needs. They are applied in a [`mirror`] of the project, so that its own files are never written,
//! except by `adopt` and `revert`. Each subcommand is a module of [`commands`].

mod adoption;
mod args;
mod bundle;
mod cache;
mod cargo;
mod commands;
mod config;
mod files;
mod lockfile;
mod manifest;
mod mirror;
#[cfg_attr(not(unix), path = "observe/unsupported.rs")]
mod observe;
mod packages;
mod patch;
mod project;
mod report;
mod unstable;
mod whole_tree;

use std::process::ExitCode;

/// What Cargo itself exits with when it cannot do what was asked.
const FAILURE: u8 = 101;

fn main() -> ExitCode {
    // Cargo passes the subcommand's name first. A direct call of the binary need not.
    let mut args = std::env::args_os().skip(1).peekable();
    args.next_if(|first| first == "flyball");
    commands::dispatch(args).unwrap_or_else(|error| {
        report::error(&error);
        ExitCode::from(FAILURE)
    })
}
