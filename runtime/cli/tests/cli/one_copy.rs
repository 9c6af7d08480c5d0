//! Projects that depend on Flyball's crates themselves.

use crate::sandbox::{
    PRINT_GROUP, Run, Sandbox, TOKIO, assert_has, assert_lacks, manifest, renamed_tokio, sibling,
};

const VERSION: &str = env!("CARGO_PKG_VERSION");

#[track_caller]
fn assert_its_group_governs_the_library(name: &str, dependencies: &str) {
    let sandbox = Sandbox::new(name, dependencies);
    sandbox.write("src/main.rs", PRINT_GROUP);
    let printed = sandbox.flyball("run").succeeds();
    assert_eq!(printed.stdout, "batch\n");
    assert_lacks(&printed.stderr, "warning: patch");
}

/// A package called flyball at `directory`, for tests that resolve but do not compile.
fn write_lookalike(sandbox: &Sandbox, directory: &str, version: &str) {
    let manifest =
        manifest("flyball", "").replace("edition", &format!("version = \"{version}\"\nedition"));
    sandbox.write(
        &format!("{directory}/Cargo.toml"),
        &(manifest + "[features]\ninspect = []\n"),
    );
    sandbox.write(&format!("{directory}/src/lib.rs"), "");
}

/// Adopts, and returns the line that names the tree's only flyball. Cargo fails if there are two.
#[track_caller]
fn flyball_under_tokio(sandbox: &Sandbox) -> String {
    sandbox.flyball("adopt").succeeds();
    let tree = sandbox
        .cargo("tree --locked --invert flyball --depth 1")
        .succeeds();
    assert_has(&tree.stdout, ".flyball/tokio)");
    assert_lacks(&tree.stderr, "warning");
    tree.stdout.lines().next().unwrap().to_owned()
}

#[test]
fn flyball_by_version() {
    assert_its_group_governs_the_library(
        "by-version",
        &format!("{TOKIO}\nflyball = \"{VERSION}\""),
    );
}

#[test]
fn flyball_tokio_by_version() {
    let renamed = renamed_tokio(&format!("version = \"{VERSION}\""));
    assert_its_group_governs_the_library("renamed", &format!("{renamed}\nflyball = \"{VERSION}\""));
}

#[test]
fn flyball_and_flyball_tokio_by_path() {
    let renamed = renamed_tokio(&format!("path = {:?}", sibling("tokio")));
    let dependencies = format!("{renamed}\nflyball.path = {:?}", sibling("flyball"));
    assert_its_group_governs_the_library("by-path", &dependencies);
}

#[test]
fn a_relative_path_stays_relative_and_serves_a_dependency_by_version_too() {
    let sandbox = Sandbox::new("relative", &format!("flyball = \"{VERSION}\""));
    sandbox.append("../library/Cargo.toml", "flyball.path = \"../own copy\"\n");
    write_lookalike(&sandbox, "../own copy", VERSION);

    assert_has(&flyball_under_tokio(&sandbox), "own copy)");
    assert_has(&sandbox.read("Cargo.toml"), "path = \"../own copy\"");
}

#[test]
fn flyball_by_git_keeps_its_branch_and_locked_commit() {
    let repository = Sandbox::empty();
    write_lookalike(&repository, ".", VERSION);
    repository.commit();
    repository.git("checkout -b fix/one").succeeds();
    let commit = repository.git("rev-parse --short=8 HEAD").succeeds().stdout;

    let url = repository.url();
    let sandbox = Sandbox::new(
        "by-git",
        &format!("flyball = {{ git = {url:?}, branch = \"fix/one\" }}"),
    );
    sandbox.cargo("generate-lockfile").succeeds();
    repository.write("later", "");
    repository.commit();

    assert_has(
        &flyball_under_tokio(&sandbox),
        &format!("#{})", commit.trim()),
    );
}

#[test]
fn the_projects_own_patch_of_flyball_stands() {
    let sandbox = Sandbox::new("own-patch", &format!("flyball = \"{VERSION}\""));
    sandbox.write(
        ".cargo/config.toml",
        "[patch.crates-io]\nflyball.path = \"../fork\"\n",
    );
    write_lookalike(&sandbox, "../fork", VERSION);

    assert_has(&flyball_under_tokio(&sandbox), "fork)");
}

#[test]
fn an_incompatible_flyball_is_refused() {
    let sandbox = Sandbox::new("incompatible", "flyball.path = \"../newer\"");
    write_lookalike(&sandbox, "../newer", "99.0.0");
    sandbox.assert_refused(
        "flyball 99.0.0 from a path",
        "install the cargo-flyball of that version",
    );
}

#[test]
fn a_second_flyball_added_after_adopting_is_caught_and_adopting_again_mends_it() {
    let sandbox = Sandbox::new("second", TOKIO);
    sandbox.flyball("adopt").succeeds();
    sandbox.append("../library/Cargo.toml", "flyball.path = \"../own\"\n");
    write_lookalike(&sandbox, "../own", VERSION);

    let refused = sandbox.flyball("build").fails().stderr;
    assert_has(&refused, "two runtimes");
    assert_has(&refused, "`cargo flyball adopt` again");
    assert_has(&flyball_under_tokio(&sandbox), "own)");
}
