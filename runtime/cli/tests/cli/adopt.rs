//! `adopt` and `revert`.

use std::fs;

use crate::sandbox::{Run, Sandbox, TOKIO, assert_has, assert_lacks};

#[test]
fn plain_cargo_runs_on_flyball_in_a_fresh_clone_which_can_revert() {
    let sandbox = Sandbox::new("adopted", TOKIO);
    // Tokio has a directory of this name.
    sandbox.write(".gitignore", "target\nruntime/\n");
    sandbox.cargo("generate-lockfile").succeeds();
    let originals = ["Cargo.toml", "Cargo.lock"].map(|file| (file, sandbox.read(file)));

    assert_lacks(&sandbox.flyball("adopt").succeeds().stderr, "warning");
    assert_lacks(&sandbox.read("Cargo.toml"), "path = \"/");
    sandbox.commit();
    sandbox.git("clone . ../clone").succeeds();
    fs::remove_dir_all(sandbox.project.join(".flyball")).unwrap();
    let clone = sandbox.project.with_file_name("clone");

    let printed = sandbox.cargo("run --locked").current_dir(&clone).succeeds();
    assert_eq!(printed.stdout, "flyball\n");
    assert_lacks(&printed.stderr, "warning");
    assert_eq!(
        sandbox.flyball("run").current_dir(&clone).succeeds().stdout,
        "flyball\n"
    );

    sandbox.flyball("revert").current_dir(&clone).succeeds();
    for (file, original) in originals {
        assert_eq!(sandbox.read(&format!("../clone/{file}")), original);
    }
    assert!(!clone.join(".flyball").exists());
}

#[test]
fn comments_order_and_line_ends_are_kept() {
    let sandbox = Sandbox::new(
        "layout",
        &format!("{TOKIO}   # why\n\n[features]\nz = []\na = [ ]\n# the end"),
    );
    sandbox.cargo("generate-lockfile").succeeds();
    for file in ["Cargo.toml", "Cargo.lock"] {
        sandbox.write(file, &sandbox.read(file).replace('\n', "\r\n"));
    }
    let (before, manifest) = (sandbox.files(), sandbox.read("Cargo.toml"));

    sandbox.flyball("adopt").succeeds();
    assert!(sandbox.read("Cargo.toml").starts_with(&manifest));
    for file in ["Cargo.toml", "Cargo.lock"] {
        assert_lacks(&sandbox.read(file).replace("\r\n", ""), "\n");
    }

    let adopted = sandbox.files();
    sandbox.flyball("adopt").succeeds();
    assert!(
        sandbox.files() == adopted,
        "adopting again changed something"
    );

    sandbox.flyball("revert").succeeds();
    assert_eq!(sandbox.files(), before);
    assert_has(
        &sandbox.flyball("revert").succeeds().stderr,
        "has not adopted",
    );
    assert_eq!(sandbox.files(), before);
}

#[test]
fn a_member_adopts_for_its_workspace_and_a_lock_file_that_was_not_there_goes_again() {
    let sandbox = Sandbox::new("member", TOKIO);
    sandbox.write(
        "../Cargo.toml",
        "[workspace]\nmembers = [\"*\"]\nresolver = \"3\"\n",
    );
    sandbox.assert_refuses(
        "adopt",
        "workspace.members",
        "add \".flyball\" to workspace.exclude",
    );
    sandbox.append("../Cargo.toml", "exclude = [\".flyball\"]\n");
    let before = sandbox.files();

    sandbox.flyball("adopt").succeeds();
    assert_has(
        &sandbox.cargo("tree --locked").succeeds().stdout,
        ".flyball/tokio)",
    );
    sandbox.flyball("revert").succeeds();
    assert_eq!(sandbox.files(), before);
}

#[test]
fn later_changes_and_the_locked_tokio_outlast_an_update_and_a_revert() {
    const OLDER: &str = "1.48.0";
    let sandbox = Sandbox::new("changed", TOKIO);
    sandbox.cargo("generate-lockfile").succeeds();
    sandbox
        .cargo(&format!("update tokio --precise {OLDER}"))
        .succeeds();
    let manifest = sandbox.read("Cargo.toml");
    sandbox.flyball("adopt").succeeds();

    let later = "\n[dev-dependencies]\nitoa = \"1\"\n";
    sandbox.append("Cargo.toml", later);
    sandbox.write(".flyball/notes", "mine");
    sandbox.cargo("update").succeeds();
    assert_has(
        &sandbox.cargo("tree --locked").succeeds().stdout,
        ".flyball/tokio)",
    );

    sandbox.flyball("revert").succeeds();
    assert_eq!(sandbox.read("Cargo.toml"), manifest + later);
    assert_eq!(sandbox.read(".flyball/notes"), "mine");
    let tree = sandbox.cargo("tree --locked").succeeds().stdout;
    assert_has(&tree, &format!("tokio v{OLDER}\n"));
    assert_has(&tree, "itoa");
}

#[test]
fn what_stands_in_the_way_is_named_and_left_alone() {
    let sandbox = Sandbox::new("obstacles", TOKIO);
    sandbox.write(".flyball/tokio/mine", "");
    sandbox.assert_refuses(
        "adopt",
        "files that `adopt` did not write",
        "move that directory",
    );
    sandbox.flyball("revert").succeeds();
    fs::remove_file(sandbox.project.join(".flyball/tokio/mine")).unwrap();
    fs::remove_dir(sandbox.project.join(".flyball/tokio")).unwrap();

    sandbox.append("Cargo.toml", "[patch]\ncrates-io = {}\n");
    sandbox.assert_refuses("adopt", "inline table", "[patch.crates-io] header");
}

#[test]
fn a_directory_that_git_would_leave_out_of_a_clone_is_pointed_out() {
    let sandbox = Sandbox::new("ignored", TOKIO);
    sandbox.write(".gitignore", ".*\n");
    sandbox.commit();
    assert_has(
        &sandbox.flyball("adopt").succeeds().stderr,
        "warning: Git ignores .flyball/",
    );
}
