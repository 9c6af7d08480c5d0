//! The manual's table of variables and `--help` list exactly those that the source reads.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use walkdir::WalkDir;

use crate::sandbox::{Run, Sandbox};

const PREFIX: &str = "FLYBALL_";

/// The compiler reads it, in this repository's own `cargo loom`.
const NOT_FOR_USERS: &str = "FLYBALL_LOOM";

/// The variables whose names directly follow `opening`.
fn variables(text: &str, opening: &str) -> BTreeSet<String> {
    let name = |rest: &str| {
        let mut words = rest.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
        format!("{PREFIX}{}", words.next().unwrap())
    };
    let start = format!("{opening}{PREFIX}");
    text.split(&start).skip(1).map(name).collect()
}

#[test]
fn the_table_and_the_help_have_every_variable_of_the_source_and_no_other() {
    let crates = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let sources = fs::read_dir(crates).unwrap();
    let sources = sources.flat_map(|it| WalkDir::new(it.unwrap().path().join("src")));
    let texts = sources
        .flatten()
        .flat_map(|it| fs::read_to_string(it.path()));
    let mut read = variables(&String::from_iter(texts), "\"");
    read.remove(NOT_FOR_USERS);
    assert!(read.contains("FLYBALL_ROUND"), "{read:?}");

    let table = fs::read_to_string(crates.join("../docs/environment.md")).unwrap();
    assert_eq!(variables(&table, "\n| `"), read, "docs/environment.md");
    let help = Sandbox::empty().flyball("--help").succeeds().stdout;
    assert_eq!(variables(&help, "\n  "), read, "--help");
}
