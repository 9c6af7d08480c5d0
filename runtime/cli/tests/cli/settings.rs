//! Flags, profiles, patches and targets that a project may have.

use crate::sandbox::{Run, Sandbox, TOKIO, alone, assert_has, assert_lacks};

#[test]
fn the_projects_lints_stay_off_our_packages_and_on_its_own() {
    let sandbox = Sandbox::new("lints", TOKIO);
    let flags = "--cfg tokio_unstable -Dwarnings -Dunsafe_code -D unreachable-pub";
    sandbox.write(
        ".cargo/config.toml",
        &format!("build.rustflags = '{flags}'"),
    );
    assert_lacks(&sandbox.flyball("check").succeeds().stderr, "warning");

    sandbox.append("src/main.rs", "pub unsafe fn risky() {}");
    assert_has(&sandbox.flyball("check").fails().stderr, "-D unsafe-code");
}

#[test]
fn a_build_for_loom_stays_on_tokio_and_says_so() {
    let sandbox = Sandbox::new("loom", &TOKIO.replace("\"time\"", "\"sync\""));
    let printed = sandbox
        .flyball("run")
        .env("RUSTFLAGS", "--cfg loom")
        .succeeds();
    assert_eq!(printed.stdout, "tokio\n");
    assert_has(&printed.stderr, "stays on tokio's executor");
}

#[test]
fn a_build_for_wasm_gets_only_the_features_that_it_asks_for() {
    let sandbox = alone(
        &TOKIO
            .replace("rt-multi-thread", "rt")
            .replace("time", "sync"),
    );
    let tree = "tree --target wasm32-unknown-unknown --format {p}:{f}";
    let assert_bare = |tree: &str| {
        let real = tree.lines().rfind(|line| line.contains("tokio v")).unwrap();
        assert!(real.ends_with(":default,rt,sync"), "{tree}");
        assert_lacks(tree, "flyball v");
    };
    sandbox.flyball("adopt").succeeds();
    assert_bare(&sandbox.cargo(tree).succeeds().stdout);
    sandbox.flyball("revert").succeeds();

    sandbox.append("Cargo.toml", "[workspace]\nresolver = '1'");
    let printed = sandbox.flyball(tree).succeeds();
    assert_bare(&printed.stdout);
    assert_lacks(&printed.stderr, "was not used");
    assert_has(&printed.stderr, "stays on tokio's executor");
}

#[test]
fn tokios_profile_applies_to_what_does_its_work() {
    let sandbox = alone(TOKIO);
    sandbox.append("Cargo.toml", "[profile.dev.package.tokio]\nopt-level = 2\n");
    let plan = "build -Zunstable-options --unit-graph";
    let assert_optimised = |mut command: std::process::Command| {
        let printed = command.env("RUSTC_BOOTSTRAP", "1").succeeds();
        assert_lacks(&printed.stderr, "warning");
        let graph: serde_json::Value = printed.stdout.parse().unwrap();
        let units = graph["units"].as_array().unwrap().iter();
        let optimised = units.filter(|unit| unit["profile"]["opt_level"] == "2");
        let mut names: Vec<_> = optimised
            .filter(|unit| unit["target"]["kind"][0] == "lib")
            .map(|unit| unit["target"]["name"].as_str().unwrap())
            .collect();
        names.sort_unstable();
        assert_eq!(names, ["flyball", "flyball_control", "tokio", "tokio"]);
    };
    assert_optimised(sandbox.flyball(plan));

    let manifest = sandbox.read("Cargo.toml");
    sandbox.flyball("adopt").succeeds();
    assert_optimised(sandbox.cargo(plan));
    sandbox.flyball("revert").succeeds();
    assert_eq!(sandbox.read("Cargo.toml"), manifest);
}

#[test]
fn the_projects_patches_stand_wherever_and_however_they_are_written() {
    for file in ["Cargo.toml", ".cargo/config.toml"] {
        // Cargo knows the default registry by this name too.
        for key in ["crates-io".into(), format!("{:?}", default_index())] {
            let sandbox = alone(&format!("{TOKIO}\nitoa = '1'"));
            sandbox.write(
                "fork/Cargo.toml",
                "package = { name = 'itoa', version = '1.99.0' }",
            );
            sandbox.write("fork/src/lib.rs", "");
            sandbox.write(".cargo/config.toml", "");
            sandbox.append(file, &format!("[patch.{key}]\nitoa.path = 'fork'\n"));

            let assert_both = |mut command: std::process::Command| {
                let tree = command.current_dir(sandbox.project.join("src")).succeeds();
                assert_has(&tree.stdout, "itoa v1.99.0");
                assert_has(&tree.stdout, "real-tokio");
            };
            assert_both(sandbox.flyball("tree"));
            sandbox.flyball("adopt").succeeds();
            assert_both(sandbox.cargo("tree --locked"));
        }
    }
}

fn default_index() -> String {
    let lock = include_str!("../../../../Cargo.lock");
    let (_, source) = lock.split_once("source = \"registry+").unwrap();
    source.split('"').next().unwrap().to_owned()
}
