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
fn an_old_tokio_that_a_manifest_insists_on() {
    for (requirement, series) in [("=0.2.25", "0.2.25"), ("~1.43", "1.43.")] {
        let sandbox = alone(&format!("tokio = '{requirement}'"));
        let fix = format!("my project/Cargo.toml, change tokio's \"{requirement}\" to \"1\"");
        sandbox.assert_refused(&format!("tokio {series}"), &fix);
    }
}

#[test]
fn an_old_tokio_that_the_workspace_insists_on_is_raised_there() {
    let sandbox = alone("tokio.workspace = true");
    let root = "[workspace]\nmembers = ['my project']\ndependencies.tokio = '~1.43'\n";
    sandbox.write("../Cargo.toml", root);
    let manifest = sandbox.project.with_file_name("Cargo.toml");
    let fix = format!(
        "in {}, change tokio's \"~1.43\" to \"1\", or to \"~1.53\"",
        manifest.display()
    );
    sandbox.assert_refused("is not supported: Flyball needs tokio ^1.", &fix);

    sandbox.write("../Cargo.toml", &root.replace("~1.43", "~1.53"));
    assert_has(
        &sandbox.flyball("tree").succeeds().stdout,
        "real-tokio v1.53.",
    );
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
fn unknown_commands_and_options() {
    let sandbox = alone(TOKIO);
    sandbox.assert_refuses("ran", "`ran` is not a command", "--help");
    sandbox.assert_refuses(
        "adopt --release",
        "unexpected argument `--release`",
        "--help",
    );
    sandbox.assert_refuses("install mini-redis", "source is at hand", "install --path");
    sandbox.assert_refuses("add flyball", "only published crates", "write `flyball = ");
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
    for (variable, valid) in [
        ("FLYBALL_CPU_QUOTA", "0.5"),
        ("FLYBALL_ROUND", "2ms"),
        ("FLYBALL_STALL_THRESHOLD", "2ms"),
    ] {
        let printed = sandbox.flyball("run").env(variable, "soon").fails();
        assert_has(
            &printed.stderr,
            &format!("{variable} is \"soon\", but it must be"),
        );
        assert_eq!(
            sandbox
                .flyball("run")
                .env(variable, valid)
                .succeeds()
                .stdout,
            "flyball\n"
        );
    }
}
