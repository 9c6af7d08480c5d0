//! A tokio that is not the published release that the tests are pinned to.

use std::fs;

use walkdir::WalkDir;

use crate::sandbox::{
    Run, Sandbox, TOKIO, alone, assert_has, assert_lacks, renamed_tokio, sibling,
};

const PATCH: &str = "[patch.crates-io]\ntokio.path = 'fork'\n";

/// What only the fork has.
const ADDITIONS: &str = "pub use task::yield_now as novelty;\npub fn harmless() {}\n";

/// The version in the workspace's lock file.
fn locked_version() -> &'static str {
    let lock = include_str!("../../../../Cargo.lock");
    let (_, rest) = lock.split_once("name = \"tokio\"\nversion = \"").unwrap();
    rest.split('"').next().unwrap()
}

/// Copies the published tokio to `directory`, and gives it [`ADDITIONS`] and `version`.
fn write_fork(sandbox: &Sandbox, directory: &str, version: &str) {
    let metadata = alone(TOKIO).cargo("metadata --format-version 1").succeeds();
    let metadata = cargo_metadata::MetadataCommand::parse(metadata.stdout).unwrap();
    let tokio = metadata.packages.iter().find(|one| one.name == "tokio");
    let manifest = &tokio.unwrap().manifest_path;
    let published = manifest.parent().unwrap();
    for entry in WalkDir::new(published.join("src")) {
        let path = entry.unwrap().into_path();
        if let Ok(contents) = fs::read_to_string(&path) {
            let name = path.strip_prefix(published).unwrap().display();
            sandbox.write(&format!("{directory}/{name}"), &contents);
        }
    }
    sandbox.append(&format!("{directory}/src/lib.rs"), ADDITIONS);
    let mut manifest: toml_edit::DocumentMut =
        fs::read_to_string(manifest).unwrap().parse().unwrap();
    manifest["package"]["version"] = toml_edit::value(version);
    for unwanted in ["test", "dev-dependencies"] {
        manifest.remove(unwanted);
    }
    sandbox.write(&format!("{directory}/Cargo.toml"), &manifest.to_string());
}

fn repository_of_fork() -> Sandbox {
    let repository = Sandbox::empty();
    write_fork(&repository, "tokio", locked_version());
    repository.commit();
    repository
}

/// The tree has one tokio, which is Flyball's on the fork, in a build and after adopting.
#[track_caller]
fn assert_the_fork_goes_under_flyball(sandbox: &Sandbox) {
    sandbox.cargo("generate-lockfile").succeeds();
    let before = sandbox.files();
    let tree = sandbox.flyball("tree --locked --package tokio").succeeds();
    assert_lacks(&tree.stderr, "warning");
    let real = tree.stdout.lines().find(|line| line.contains("real-tokio"));
    let directory = real.unwrap().split(['(', ')']).nth(1).unwrap();
    assert_has(
        &sandbox.read(&format!("{directory}/src/lib.rs")),
        "harmless",
    );

    sandbox.assert_refuses("adopt", "is a fork", "adopt --vendor");
    for _ in 0..2 {
        sandbox.flyball("adopt --vendor").succeeds();
        assert_has(&sandbox.read(".flyball/real-tokio/src/lib.rs"), "harmless");
        let tree = sandbox.cargo("tree --locked --package tokio").succeeds();
        assert_has(&tree.stdout, ".flyball/tokio)");
        assert_lacks(&tree.stderr, "warning");
    }
    sandbox.flyball("revert").succeeds();
    assert!(sandbox.files() == before, "`revert` left a change");
}

#[test]
fn a_patch_to_a_path() {
    let sandbox = Sandbox::new("path-fork", &format!("{TOKIO}\n{PATCH}"));
    write_fork(&sandbox, "fork", locked_version());
    assert_the_fork_goes_under_flyball(&sandbox);
}

#[test]
fn a_patch_to_git() {
    let repository = repository_of_fork();
    let patch = format!("[patch.crates-io]\ntokio.git = {:?}", repository.url());
    assert_the_fork_goes_under_flyball(&Sandbox::new("git-patch", &format!("{TOKIO}\n{patch}")));
}

#[test]
fn a_dependency_on_git_alone_or_beside_a_library_on_the_published_release() {
    let repository = repository_of_fork();
    let dependency = format!("tokio.git = {:?}", repository.url());
    assert_the_fork_goes_under_flyball(&alone(&dependency));
    assert_the_fork_goes_under_flyball(&Sandbox::new("git-fork", &dependency));
}

#[test]
fn where_no_patch_can_follow_the_message_says_what_to_change() {
    let with_fork = |dependencies: &str, version: &str| {
        let sandbox = alone(dependencies);
        let package = format!("package = {{ name = 'tokio', version = '{version}' }}");
        sandbox.write("fork/Cargo.toml", &package);
        sandbox.write("fork/src/lib.rs", "");
        sandbox
    };
    let fork = |dependencies: &str| with_fork(dependencies, "1.99.0");

    let configured = fork("tokio = '1'");
    let args = "run --config patch.crates-io.tokio.path='fork'";
    configured.assert_refuses(args, "patched in a `--config`", "in the root Cargo.toml");
    configured.write(".cargo/config.toml", PATCH);
    configured.assert_refused(".cargo/config.toml", "in the root Cargo.toml");

    fork("tokio = '1'\n[replace]\n'tokio:1.99.0'.path = 'fork'")
        .assert_refused("[replace]", "[patch.crates-io]");
    fork("tokio = '1'\n[patch.crates-io]\nmine = { package = 'tokio', path = 'fork' }")
        .assert_refused("patched as `mine`", "rename that entry to `tokio`");
    fork("tokio.path = 'fork'").assert_refused("by its path", "fork'` under [patch.crates-io]");
    with_fork(&format!("tokio = '1'\n{PATCH}"), "1.43.0").assert_refused(
        "tokio 1.43.0 is not supported",
        "rebase tokio 1.43.0 from a path",
    );
}

#[test]
fn a_later_tokio_draws_a_warning_on_both_routes_and_its_new_runtime_items_are_left_out() {
    const WARNING: &str = "warning: tokio 1.999.0 is newer than";
    let whole_tree = TOKIO.replace(&format!(", <={}", locked_version()), "");
    // Outside the workspace, as a published release is.
    let patch = PATCH.replace("fork", "../later");
    let sandbox = alone(&format!("{whole_tree}\n{patch}"));
    write_fork(&sandbox, "../later", "1.999.0");
    sandbox.append("../later/src/runtime/mod.rs", "pub struct Novelty;\n");

    sandbox.append("src/main.rs", "pub use tokio::{harmless, novelty};");
    let stderr = sandbox.flyball("check").fails().stderr;
    assert_has(&stderr, WARNING);
    assert_has(&stderr, "no `novelty` in the root");
    assert_has(&stderr, "(bin \"alone\") due to 1 previous error");

    let renamed = renamed_tokio(&format!("path = {:?}", sibling("tokio")));
    let manifest = sandbox.read("Cargo.toml");
    sandbox.write("Cargo.toml", &manifest.replace(&whole_tree, &renamed));
    sandbox.write("src/main.rs", "use tokio::runtime::Novelty; fn main() {}");
    let stderr = sandbox.cargo("check").fails().stderr;
    assert_has(&stderr, WARNING);
    assert_has(&stderr, "no `Novelty` in `runtime`");
}

#[test]
fn the_release_decides_whether_full_includes_parking_lot() {
    let sandbox = alone(&format!("{}\n{PATCH}", TOKIO.replace("time", "full")));
    write_fork(&sandbox, "fork", locked_version());
    let features = || {
        let mut tree = sandbox.flyball("tree --package real-tokio --depth 0 --format {f}");
        tree.succeeds().stdout
    };
    assert_has(&features(), "parking_lot");

    let mut manifest: toml_edit::DocumentMut = sandbox.read("fork/Cargo.toml").parse().unwrap();
    let full = manifest["features"]["full"].as_array_mut().unwrap();
    full.retain(|feature| feature.as_str() != Some("parking_lot"));
    sandbox.write("fork/Cargo.toml", &manifest.to_string());
    assert_lacks(&features(), "parking_lot");
}

#[test]
fn the_tests_and_the_warning_go_by_the_tokio_that_the_workspace_locks() {
    assert_has(TOKIO, &format!("<={}\"", locked_version()));
    let (series, _) = locked_version().rsplit_once('.').unwrap();
    assert_has(
        include_str!("../../bundle/flyball-tokio/src/lib.rs"),
        &format!("warn_if_tokio_is_newer_than!(\"{series}\")"),
    );
}
