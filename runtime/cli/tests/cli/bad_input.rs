//! Each mistake gets one message with the fix, and changes nothing.

use crate::sandbox::{Run, Sandbox, TOKIO, alone, assert_has};

#[test]
fn no_project() {
    let sandbox = Sandbox::empty();
    sandbox.assert_refused("no Cargo project here", "--manifest-path");
    sandbox.assert_refuses("revert", "no Cargo project here", "--manifest-path");
    sandbox.assert_refuses(
        "test --manifest-path x/Cargo.toml",
        "x/Cargo.toml",
        "--manifest-path",
    );
}

#[test]
fn no_tokio() {
    alone("").assert_refused("no tokio", "cargo add tokio");
}

#[test]
fn an_old_tokio_that_the_manifest_insists_on() {
    for version in ["0.2.25", "1.38.2"] {
        let cause = format!("tokio {version} is not supported: Flyball needs tokio ^1.");
        alone(&format!("tokio = \"={version}\"")).assert_refused(&cause, "raise that requirement");
    }
}

#[test]
fn an_old_tokio_beside_a_supported_one_is_pointed_out() {
    let sandbox = alone(&format!(
        "{TOKIO}\nold = {{ package = \"tokio\", version = \"0.2.25\" }}"
    ));
    assert_has(
        &sandbox.flyball("adopt").succeeds().stderr,
        "warning: tasks on tokio 0.2.25",
    );
}

#[test]
fn a_tokio_that_is_patched_or_not_the_published_one() {
    let fork = |dependencies: &str| {
        let sandbox = alone(dependencies);
        sandbox.write(
            "fork/Cargo.toml",
            "[package]\nname = \"tokio\"\nversion = \"1.99.0\"\n",
        );
        sandbox.write("fork/src/lib.rs", "");
        sandbox
    };
    let patch = "[patch.crates-io]\ntokio.path = \"fork\"\n";
    fork(&format!("{TOKIO}\n{patch}")).assert_refused("already patched in", "remove that entry");

    let configured = fork(TOKIO);
    let args = "run --config patch.crates-io.tokio.path='fork'";
    configured.assert_refuses(args, "already patched in a `--config`", "remove that entry");
    configured.write(".cargo/config.toml", patch);
    configured.assert_refused(".cargo/config.toml", "remove that entry");

    let replaced = fork(&format!(
        "{TOKIO}\n[replace]\n\"tokio:1.99.0\".path = \"fork\""
    ));
    replaced.assert_refused("[replace]", "[patch.crates-io]");
    fork("tokio.path = \"fork\"").assert_refused("tokio 1.99.0 from a path", "a published release");
}

#[test]
fn unknown_commands_and_options() {
    let sandbox = alone(TOKIO);
    sandbox.assert_refuses("ran", "`ran` is not a command", "--help");
    sandbox.assert_refuses(
        "adopt --release",
        "unexpected argument `--release`",
        "--help",
    );
    sandbox.assert_refuses("install mini-redis", "source is at hand", "install --path");
    sandbox.assert_refuses("adopt --locked", "Cargo.lock", "leave out `--locked`");
    assert_has(&sandbox.flyball("--help").succeeds().stdout, "revert");
    assert_has(
        &sandbox.flyball("test --help").succeeds().stdout,
        "--no-fail-fast",
    );
}

#[test]
fn cargos_own_errors_name_the_projects_files() {
    let sandbox = alone(&format!("{TOKIO}\ngone.path = \"../gone\""));
    let missing = sandbox.project.with_file_name("gone").join("Cargo.toml");
    assert_has(
        &sandbox.flyball("run").fails().stderr,
        &format!("`{}`", missing.display()),
    );

    assert_has(
        &alone(TOKIO).flyball("run --locked").fails().stderr,
        "--locked was passed",
    );
}

#[test]
fn a_malformed_setting() {
    let sandbox = Sandbox::new("settings", TOKIO);
    for variable in ["FLYBALL_ROUND", "FLYBALL_STALL_THRESHOLD"] {
        let printed = sandbox.flyball("run").env(variable, "soon").fails();
        assert_has(
            &printed.stderr,
            &format!("{variable} is \"soon\", but it must be"),
        );
        assert_eq!(
            sandbox
                .flyball("run")
                .env(variable, "2ms")
                .succeeds()
                .stdout,
            "flyball\n"
        );
    }
}
