//! `cargo flyball`: runs a tokio project's whole dependency tree on Flyball.
//!
//! A Cargo patch replaces `tokio` with a package of the same name and version that is built from
//! flyball-tokio's source ([`packages`]). [`whole_tree`] works out the patches that a project
//! needs. They are applied through an [`overlay`], so that the project's own files are never written,
//! except by `adopt` and `revert`. Each subcommand is a module of [`commands`].

mod addition;
mod adoption;
mod args;
mod bundle;
mod cache;
mod cargo;
mod commands;
mod config;
mod files;
mod fit;
mod lints;
mod lock_path;
mod lockfile;
mod manifest;
#[cfg_attr(not(unix), path = "observe/unsupported.rs")]
mod observe;
mod overlay;
mod own_copies;
mod packages;
mod profiles;
mod project;
mod release;
mod report;
mod rules;
mod survey;
mod whole_tree;

use std::process::ExitCode;

/// What Cargo itself exits with when it cannot do what was asked.
const FAILURE: u8 = 101;

fn main() -> ExitCode {
    // Cargo passes the subcommand's name first. A direct call of the binary need not.
    let mut args = std::env::args_os().skip(1).peekable();
    args.next_if(|first| first == "flyball");
    let result = match commands::plugin::call_as_cargo() {
        Some(mut again) => cargo::hand_over(&mut again),
        None => commands::dispatch(args),
    };
    result.unwrap_or_else(|error| {
        report::error(&error);
        ExitCode::from(FAILURE)
    })
}
