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
fn a_later_tokio_draws_a_warning_and_its_new_runtime_items_are_left_out() {
    let sandbox = Sandbox::new("later", TOKIO);
    use_vendored(&sandbox, &mut sandbox.flyball("vendor"));

    // Makes the vendored release one from the future.
    let mut manifest: toml_edit::DocumentMut =
        sandbox.read("vendor/tokio/Cargo.toml").parse().unwrap();
    manifest["package"]["version"] = toml_edit::value("1.999.0");
    sandbox.write("vendor/tokio/Cargo.toml", &manifest.to_string());
    sandbox.write("vendor/tokio/.cargo-checksum.json", r#"{"files":{}}"#);
    let additions = "pub use task::yield_now as novelty;\npub fn harmless() {}\n";
    sandbox.append("vendor/tokio/src/lib.rs", additions);
    std::fs::remove_file(sandbox.project.join("Cargo.lock")).unwrap();

    sandbox.append("src/main.rs", "pub use tokio::{harmless, novelty};");
    let stderr = sandbox.flyball("check").fails().stderr;
    assert_has(&stderr, "warning: tokio 1.999.0 is newer than");
    assert_has(&stderr, "no `novelty` in the root");
    assert_has(&stderr, "(bin \"later\") due to 1 previous error");
}
