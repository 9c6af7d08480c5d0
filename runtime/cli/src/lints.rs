//! Keeps a project's lints off the packages that we supply.
//!
//! Cargo silences the lints of a registry's packages, but not of those it finds by path. An
//! attribute in the source outranks `-D` in the flags, but only for the lints that it names.

use std::collections::BTreeSet;

use crate::config::Config;

/// Named whatever the flags are now, since an adopted project may be built with others.
const ALWAYS: [&str; 2] = ["warnings", "unsafe_code"];

/// The attribute for the start of a crate. It has no line of its own, so line numbers stay true.
pub fn silence(config: &Config) -> String {
    let lints = denied(&config.rustflags());
    let names: Vec<_> = lints.iter().map(String::as_str).collect();
    format!("#![allow({})] ", names.join(", "))
}

fn denied(flags: &[String]) -> BTreeSet<String> {
    let mut lints = BTreeSet::from(ALWAYS.map(String::from));
    let mut flags = flags.iter();
    while let Some(flag) = flags.next() {
        let lint = match flag.as_str() {
            "-D" | "--deny" => flags.next().map(String::as_str),
            flag => flag.strip_prefix("-D").or(flag.strip_prefix("--deny=")),
        };
        lints.extend(lint.map(|lint| lint.replace('-', "_")));
    }
    lints
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_to_deny_a_lint_is_seen() {
        let flags = "-Da-b -D c --cfg x --deny clippy::d -Wy --deny=e".split(' ');
        let lints = denied(&flags.map(String::from).collect::<Vec<_>>());
        let expected = ["a_b", "c", "clippy::d", "e", "unsafe_code", "warnings"];
        assert_eq!(Vec::from_iter(lints), expected);
    }
}
