//! Vendored sources and offline builds.

use crate::sandbox::{Run, Sandbox, TOKIO, alone, assert_has, assert_lacks};

fn use_vendored(sandbox: &Sandbox, command: &mut std::process::Command) {
    sandbox.write(".cargo/config.toml", &command.succeeds().stdout);
}

#[test]
fn vendored_sources_work_after_the_command_that_the_message_gives() {
    let sandbox = alone(TOKIO);
    use_vendored(&sandbox, &mut sandbox.cargo("vendor third-party"));
    let lock = sandbox.read("Cargo.lock");
    let refused = sandbox.flyball("tree").fails().stderr;
    assert_has(&refused, "`cargo flyball vendor third-party`");

    sandbox.flyball("vendor third-party").succeeds();
    let empty_home = tempfile::tempdir().unwrap();
    let mut tree = sandbox.flyball("tree --frozen");
    let tree = tree.env("CARGO_HOME", empty_home.path()).succeeds();
    assert_has(&tree.stdout, "real-tokio");
    assert_lacks(&tree.stderr, "Moving");
    assert_eq!(sandbox.read("Cargo.lock"), lock);
}

#[test]
fn an_offline_build_works_after_the_command_that_the_message_gives() {
    let sandbox = alone(TOKIO);
    let home = tempfile::tempdir().unwrap();
    let in_home = |mut command: std::process::Command| {
        command.env("CARGO_HOME", home.path());
        command
    };
    in_home(sandbox.cargo("fetch")).succeeds();
    let refused = in_home(sandbox.flyball("tree --frozen")).fails().stderr;
    assert_has(&refused, "`cargo flyball fetch`");

    in_home(sandbox.flyball("fetch")).succeeds();
    let tree = in_home(sandbox.flyball("tree --frozen")).succeeds();
    assert_has(&tree.stdout, "real-tokio");
}

#[test]
fn a_fresh_clone_of_an_adopted_project_is_generated_from_its_vendored_sources() {
    let sandbox = alone(TOKIO);
    sandbox.flyball("adopt").succeeds();
    use_vendored(&sandbox, &mut sandbox.flyball("vendor"));
    std::fs::remove_dir_all(sandbox.project.join(".flyball")).unwrap();

    let empty_home = tempfile::tempdir().unwrap();
    for mut command in [
        sandbox.flyball("fetch --frozen"),
        sandbox.cargo("tree --frozen"),
    ] {
        command.env("CARGO_HOME", empty_home.path()).succeeds();
    }
}
