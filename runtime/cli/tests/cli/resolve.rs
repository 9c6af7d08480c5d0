//! Which locked versions stay, and which move.

use crate::sandbox::{Run, Sandbox, TOKIO, alone, assert_has, assert_lacks};

/// A project whose lock file has these versions, which its manifest does not insist on.
fn locked_at(versions: &[(&str, &str)]) -> Sandbox {
    let requirements = |operator: &str| {
        let line = |(name, version): &(&str, &str)| format!("{name} = '{operator}{version}'\n");
        versions.iter().map(line).collect::<String>()
    };
    let sandbox = alone(&requirements("="));
    sandbox.cargo("generate-lockfile").succeeds();
    let relaxed = sandbox.read("Cargo.toml").replace("'=", "'^");
    sandbox.write("Cargo.toml", &relaxed);
    sandbox
}

#[test]
fn old_versions_that_will_do_are_kept() {
    let versions = [("tokio", "1.47.1"), ("libc", "0.2.175"), ("itoa", "1.0.1")];
    let printed = locked_at(&versions).flyball("tree --locked").succeeds();
    assert_lacks(&printed.stderr, "Moving");
    for (name, version) in versions {
        assert_has(&printed.stdout, &format!("{name} v{version}"));
    }
}

#[test]
fn only_what_must_move_does_and_one_line_says_so() {
    let sandbox = locked_at(&[("tokio", "1.38.2"), ("libc", "0.2.150"), ("itoa", "1.0.1")]);
    let before = sandbox.files();
    let first = sandbox.flyball("tree --locked").succeeds();
    let again = sandbox.flyball("tree --frozen").succeeds();
    assert_eq!(first.stdout, again.stdout);
    assert_has(&first.stdout, "itoa v1.0.1\n");
    assert_eq!(sandbox.files(), before);

    let (line, after) = again.stderr.trim_start().split_once('\n').unwrap();
    assert_lacks(after, "Moving");
    let moves = line.strip_prefix("Moving ").unwrap().split(", ");
    let moves: Vec<_> = moves.map(|step| step.split_once(" to ").unwrap()).collect();
    let [("libc 0.2.150", _), ("tokio 1.38.2", tokio)] = moves[..] else {
        panic!("{line}");
    };
    assert!(tokio.starts_with("1.47."), "{line}");

    assert_has(&sandbox.flyball("adopt").succeeds().stderr, "in Cargo.lock");
    sandbox.flyball("revert").succeeds();
    assert_eq!(sandbox.files(), before);
}

#[test]
fn a_version_that_the_manifest_pins_is_not_moved() {
    let sandbox = alone("tokio = '1'\nlibc = '=0.2.150'");
    sandbox.cargo("generate-lockfile").succeeds();
    let before = sandbox.files();
    let refused = sandbox.flyball("tree").fails().stderr;
    assert_has(&refused, "=0.2.150");
    assert_has(&refused, "relax that requirement");
    assert_eq!(sandbox.files(), before);
}

#[test]
fn a_change_of_the_manifest_or_the_lock_file_is_followed() {
    let sandbox = alone(TOKIO);
    sandbox.cargo("generate-lockfile").succeeds();
    assert_lacks(&sandbox.flyball("tree").succeeds().stdout, "itoa");
    sandbox.append("Cargo.toml", "itoa = '1'\n");
    assert_has(&sandbox.flyball("tree").succeeds().stdout, "itoa");
    sandbox.cargo("update tokio --precise 1.48.0").succeeds();
    let tree = sandbox.flyball("tree").succeeds().stdout;
    assert_has(&tree, "real-tokio v1.48.0");
}
