//! Projects that build with `--cfg tokio_unstable`.
//!
//! Many set the flag and use nothing that Flyball lacks, and only the compiler can tell. So the
//! build is tried, and a failure is explained.

use std::env;
use std::process::Command;

use anyhow::{Context, Result};

use crate::config::Config;
use crate::manifest::entries;
use crate::report::problem;

const CFG: &str = "tokio_unstable";

/// Where the flag is set, if it is.
pub fn origin(config: &Config) -> Option<String> {
    // The first of these that is set hides every other source of flags.
    for variable in ["CARGO_ENCODED_RUSTFLAGS", "RUSTFLAGS"] {
        if let Ok(flags) = env::var(variable) {
            return flags.contains(CFG).then(|| variable.to_owned());
        }
    }
    let variable = env::vars_os().find_map(|(name, flags)| {
        let name = name.into_string().ok()?;
        let sets_flags = name.starts_with("CARGO_") && name.ends_with("_RUSTFLAGS");
        (sets_flags && flags.to_str()?.contains(CFG)).then_some(name)
    });
    variable.or_else(|| {
        let layer = config.layers.iter().find(|layer| {
            let targets = entries(layer.settings.get("target")).map(|(_, target)| target);
            let sections = targets.chain(layer.settings.get("build"));
            sections
                .filter_map(|section| section.get("rustflags"))
                .any(|flags| flags.to_string().contains(CFG))
        });
        layer.map(|layer| layer.origin.clone())
    })
}

/// Runs a Cargo command that only compiles, in a project that sets the flag in `origin`.
pub fn try_build(build: &mut Command, origin: &str) -> Result<()> {
    if build.status().context("could not start cargo")?.success() {
        return Ok(());
    }
    Err(problem(
        format_args!(
            "the build failed with `--cfg {CFG}`, set in {origin}: Flyball has tokio's stable API, \
             and lacks most of the unstable one"
        ),
        format_args!(
            "if the errors above are about tokio, remove `--cfg {CFG}` and what needs it, such as \
             console-subscriber; `flyball::Handle::snapshot` gives task metrics without it"
        ),
    ))
}
