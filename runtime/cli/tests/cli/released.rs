//! Projects that an earlier release adopted.
//!
//! Both releases wrote these very tables and this ignore file. The packages are empty here;
//! `scripts/check-released-adoptions` has the releases themselves write them.

use crate::sandbox::{Run, Sandbox, TOKIO, alone, assert_has, assert_lacks};

const PATCHES: &str = r#"
[patch.crates-io.tokio] # added by `cargo flyball adopt`
path = ".flyball/tokio"

[patch.crates-io.flyball] # added by `cargo flyball adopt`
path = ".flyball/flyball"
"#;

const IGNORE_RULES: &str = "\
# Written by `cargo flyball adopt`. Commit this directory, and do not edit it:
# `adopt` replaces it and `revert` removes it. No rule from above may hide a file here.
!*
";

fn adopt_as_released(sandbox: &Sandbox) {
    let tokio = "package = { name = 'tokio', version = '1.48.0' }
        features = { rt-multi-thread = [], time = [] }
        dependencies = { flyball = '0.1.0', real-tokio.path = '../real-tokio' }";
    let real_tokio = "package = { name = 'real-tokio', version = '1.48.0' }";
    let flyball = "package = { name = 'flyball', version = '0.1.0+bundled' }";
    for (name, manifest) in [
        ("tokio", tokio),
        ("real-tokio", real_tokio),
        ("flyball", flyball),
    ] {
        sandbox.write(&format!(".flyball/{name}/Cargo.toml"), manifest);
        sandbox.write(&format!(".flyball/{name}/src/lib.rs"), "// as released");
    }
    sandbox.write(".flyball/.gitignore", IGNORE_RULES);
    sandbox.write(".flyball/before.lock", &sandbox.read("Cargo.lock"));
    sandbox.append("Cargo.toml", PATCHES);
    sandbox.cargo("generate-lockfile").succeeds();
    sandbox.write(".flyball/after.lock", &sandbox.read("Cargo.lock"));
}

fn locked_project() -> Sandbox {
    let sandbox = alone(TOKIO);
    sandbox.cargo("generate-lockfile").succeeds();
    sandbox.cargo("update tokio --precise 1.48.0").succeeds();
    sandbox
}

#[test]
fn it_builds_from_its_own_packages_and_reverts_exactly() {
    let sandbox = locked_project();
    let original = sandbox.files();
    adopt_as_released(&sandbox);
    let adopted = sandbox.files();

    let built = sandbox.flyball("build --locked").succeeds();
    assert_has(&built.stderr, "flyball v0.1.0+bundled (");
    assert_eq!(sandbox.files(), adopted);
    sandbox.flyball("revert").succeeds();
    assert_eq!(sandbox.files(), original);
}

#[test]
fn adopting_again_upgrades_it_and_keeps_it_vendored() {
    let sandbox = locked_project();
    let original = sandbox.files();
    adopt_as_released(&sandbox);

    sandbox.flyball("adopt").succeeds();
    assert_eq!(sandbox.read(".flyball/.gitignore"), IGNORE_RULES);
    assert_lacks(&sandbox.read(".flyball/flyball/src/lib.rs"), "as released");
    assert_has(
        &sandbox.cargo("tree --locked").succeeds().stdout,
        "real-tokio v1.48.0",
    );
    sandbox.flyball("revert").succeeds();
    assert_eq!(sandbox.files(), original);
}
