//! The README's own lines, and a project that depends on `flyball` as they say.

use crate::sandbox::{PRINT_GROUP, Run, Sandbox, TOKIO, alone, assert_has, assert_lacks};

const README: &str = include_str!("../../../../README.md");

/// The lines of the first block in `language` that has `part`, without their comments.
fn block(language: &str, part: &str) -> Vec<&'static str> {
    let blocks = README.split("```").skip(1).step_by(2);
    let mut blocks = blocks.filter_map(|block| block.strip_prefix(language));
    let block = blocks.find(|block| block.contains(part));
    let lines = block.expect("the README has the block").lines();
    let lines = lines.filter_map(|line| Some(line.split('#').next()?.trim()));
    lines.filter(|line| !line.is_empty()).collect()
}

fn adopt(sandbox: &Sandbox) {
    for line in block("sh", "cargo flyball adopt") {
        let args = line.strip_prefix("cargo flyball ").unwrap();
        sandbox.flyball(args).succeeds();
    }
}

fn depend_on_flyball(sandbox: &Sandbox) {
    let lines = block("toml", "flyball =").join("\n");
    let manifest = sandbox.read("Cargo.toml");
    sandbox.write("Cargo.toml", &manifest.replace("[dependencies]", &lines));
}

/// `cargo` is plain Cargo or ours.
fn assert_the_commands_for_the_projects_files_work(
    sandbox: &Sandbox,
    cargo: fn(&Sandbox, &str) -> std::process::Command,
) {
    for args in ["generate-lockfile", "add itoa", "update", "remove itoa"] {
        assert_lacks(&cargo(sandbox, args).succeeds().stderr, "warning");
    }
    let metadata = cargo(sandbox, "metadata --format-version 1 --locked").succeeds();
    assert_has(&metadata.stdout, "\"name\":\"flyball\"");
    assert_has(&metadata.stdout, "\"name\":\"real-tokio\"");
    let packaged = sandbox.flyball("package --no-verify").succeeds();
    assert_has(&packaged.stderr, "Packaged");
}

#[test]
fn plain_cargo_runs_on_flyball_in_a_fresh_clone_with_the_readmes_lines() {
    let sandbox = Sandbox::new("readme", TOKIO);
    adopt(&sandbox);
    depend_on_flyball(&sandbox);
    sandbox.write("src/main.rs", PRINT_GROUP);
    sandbox.cargo("metadata --format-version 1").succeeds();
    sandbox.commit();

    let clone = sandbox.fresh_clone();
    clone.flyball("fetch").succeeds();
    let printed = clone.cargo("run --locked").succeeds();
    assert_eq!(printed.stdout, "batch\n");
    assert_lacks(&printed.stderr, "warning");
}

#[test]
fn cargos_commands_work_with_the_readmes_lines() {
    let sandbox = alone(TOKIO);
    adopt(&sandbox);
    depend_on_flyball(&sandbox);
    assert_the_commands_for_the_projects_files_work(&sandbox, Sandbox::cargo);
    assert_the_commands_for_the_projects_files_work(&sandbox, Sandbox::flyball);

    let reverted = sandbox.flyball("revert").succeeds();
    assert_has(&reverted.stderr, "still depends on flyball");
}

#[test]
fn our_commands_work_with_the_dependency_before_adopting() {
    let sandbox = alone(TOKIO);
    depend_on_flyball(&sandbox);
    assert_the_commands_for_the_projects_files_work(&sandbox, Sandbox::flyball);
    assert_lacks(&sandbox.read("Cargo.lock"), "real-tokio");

    adopt(&sandbox);
    sandbox
        .cargo("metadata --format-version 1 --locked")
        .succeeds();
}
