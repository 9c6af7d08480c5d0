//! `adopt` and `revert`.

use std::fs;

use crate::sandbox::{Run, Sandbox, TOKIO, alone, assert_has, assert_lacks};

#[test]
fn a_few_lines_are_committed_and_a_fresh_clone_fetches_the_rest_and_can_revert() {
    let sandbox = Sandbox::new("adopted", TOKIO);
    sandbox.cargo("generate-lockfile").succeeds();
    sandbox.commit();
    let originals = ["Cargo.toml", "Cargo.lock"].map(|file| (file, sandbox.read(file)));

    assert_lacks(&sandbox.flyball("adopt").succeeds().stderr, "warning");
    assert_lacks(&sandbox.read("Cargo.toml"), "path = \"/");
    let changed = sandbox.git("status --short").succeeds().stdout;
    assert_eq!(changed, " M Cargo.lock\n M Cargo.toml\n");
    let lines = sandbox.git("diff --numstat Cargo.toml").succeeds().stdout;
    assert_eq!(lines, "13\t0\tCargo.toml\n");
    sandbox.commit();

    let clone = sandbox.fresh_clone();
    assert_has(&clone.cargo("tree").fails().stderr, ".flyball/");
    clone.flyball("fetch --locked").succeeds();
    assert_has(
        &clone.cargo("tree --locked").succeeds().stdout,
        ".flyball/tokio)",
    );
    assert_eq!(clone.git("status --short").succeeds().stdout, "");
    assert_lacks(&clone.flyball("tree").succeeds().stderr, "Generated");

    clone.flyball("revert").succeeds();
    for (file, original) in originals {
        assert_eq!(clone.read(file), original);
    }
    assert!(!clone.project.join(".flyball").exists());
}

#[test]
fn a_generated_directory_follows_the_commit_that_is_checked_out() {
    let sandbox = alone(TOKIO);
    sandbox.cargo("generate-lockfile").succeeds();
    sandbox.flyball("adopt").succeeds();
    sandbox.commit();
    for args in ["revert", "update tokio --precise 1.48.0", "adopt"] {
        sandbox.flyball(args).succeeds();
    }
    sandbox.git("checkout .").succeeds();

    assert_has(&sandbox.cargo("tree").fails().stderr, "1.48.0");
    sandbox.flyball("fetch").succeeds();
    assert_lacks(&sandbox.cargo("tree --locked").succeeds().stdout, "1.48.0");
}

#[test]
fn another_flyball_than_the_locked_one_is_not_generated_until_it_is_adopted() {
    let sandbox = alone(TOKIO);
    sandbox.flyball("adopt").succeeds();
    let lock = sandbox.read("Cargo.lock");
    sandbox.write("Cargo.lock", &lock.replace("+bundled.", "+bundled.other"));
    fs::remove_dir_all(sandbox.project.join(".flyball")).unwrap();

    sandbox.assert_refuses("fetch", "+bundled.other", "`cargo flyball adopt`");
    sandbox.flyball("adopt").succeeds();
    assert_eq!(sandbox.read("Cargo.lock"), lock);
}

#[test]
fn a_vendored_adoption_is_whole_in_a_clone_and_stays_vendored() {
    let sandbox = alone(TOKIO);
    // Tokio has a directory of this name.
    sandbox.write(".gitignore", "runtime/\n");
    assert_lacks(
        &sandbox.flyball("adopt --vendor").succeeds().stderr,
        "warning",
    );
    sandbox.commit();
    assert_eq!(
        sandbox.git("status --short --ignored").succeeds().stdout,
        ""
    );

    let clone = sandbox.fresh_clone();
    assert_has(
        &clone.cargo("tree --locked").succeeds().stdout,
        ".flyball/tokio)",
    );
    for args in ["revert", "adopt", "adopt"] {
        clone.flyball(args).succeeds();
    }
    assert_eq!(clone.git("status --short --ignored").succeeds().stdout, "");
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
        &sandbox.flyball("adopt --vendor").succeeds().stderr,
        "warning: Git ignores .flyball/",
    );
}
