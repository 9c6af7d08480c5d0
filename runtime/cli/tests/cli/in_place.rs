//! A project is built where it lies, and a plain build is none the wiser.

use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process_group};

use crate::sandbox::{Run, Sandbox, TOKIO, assert_has, assert_lacks, manifest};

#[test]
fn tests_and_build_scripts_see_the_real_files_and_their_writes_last() {
    let sandbox = Sandbox::new("real-files", TOKIO);
    let build = r#"fn main() {
        println!("cargo::rustc-env=BUILT_IN={}", std::env::current_dir().unwrap().display());
    }"#;
    let test = r#"fn main() {} #[test] fn blesses() {
        use std::fs;
        fs::write("expected.new", "new").unwrap();
        fs::rename("expected.new", "expected").unwrap();
        assert!(fs::read_dir(".").unwrap().all(|entry| !entry.unwrap().path().is_symlink()));
        let here = fs::canonicalize(".").unwrap();
        println!("<{}|{}|{}>", here.display(), env!("CARGO_MANIFEST_DIR"), env!("BUILT_IN"));
    }"#;
    sandbox.write("build.rs", build);
    sandbox.write("src/main.rs", test);
    sandbox.write("expected", "old");

    let printed = sandbox.flyball("test -- --nocapture").succeeds().stdout;
    assert_has(
        &printed,
        &format!("<{0}|{0}|{0}>", sandbox.project.display()),
    );
    assert_eq!(sandbox.read("expected"), "new");
}

#[test]
fn a_plain_build_stays_fresh_and_keeps_its_paths() {
    let sandbox = Sandbox::new("plain", "part = { package = 'plain-part', path = 'part' }");
    sandbox.append("Cargo.toml", "[workspace]\n");
    sandbox.write("part/Cargo.toml", &manifest("plain-part", ""));
    let constant = r#"pub const HOME: &str = env!("CARGO_MANIFEST_DIR");"#;
    sandbox.write("part/src/lib.rs", constant);
    // As proc-macro2's does.
    let build = r#"fn main() { println!("cargo::rerun-if-env-changed=RUSTC_BOOTSTRAP") }"#;
    sandbox.write("part/build.rs", build);
    let main = r#"fn main() { println!("{} {}", library::executor(), part::HOME) }"#;
    sandbox.write("src/main.rs", main);

    let home = sandbox.project.join("part");
    for is_first in [true, false] {
        for (mut run, executor) in [
            (sandbox.flyball("run"), "flyball"),
            (sandbox.cargo("run"), "tokio"),
        ] {
            let printed = run.succeeds();
            assert_eq!(printed.stdout, format!("{executor} {}\n", home.display()));
            if !is_first {
                assert_lacks(&printed.stderr, "Compiling");
            }
        }
    }
}

#[test]
fn a_stable_compiler_stays_stable() {
    let sandbox = Sandbox::new("stable", TOKIO);
    sandbox.write("src/main.rs", "#![feature(never_type)] fn main() {}");
    let plain = sandbox.cargo("build").output().unwrap();
    let ours = sandbox.flyball("build").output().unwrap();
    let is_refused = |stderr| String::from_utf8(stderr).unwrap().contains("E0554");
    assert_eq!(ours.status, plain.status);
    assert_eq!(is_refused(ours.stderr), is_refused(plain.stderr));
}

#[test]
fn a_kill_leaves_no_trace() {
    let sandbox = Sandbox::new("killed", TOKIO);
    sandbox.cargo("generate-lockfile").succeeds();
    let before = sandbox.files();

    let mut build = sandbox.flyball("build");
    let mut child = build
        .process_group(0)
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut log = BufReader::new(child.stderr.take().unwrap()).lines();
    assert!(log.any(|line| line.unwrap().contains("Compiling killed-library")));
    kill_process_group(Pid::from_child(&child), Signal::KILL).unwrap();
    child.wait().unwrap();

    assert_eq!(sandbox.files(), before);
    assert_eq!(sandbox.flyball("run").succeeds().stdout, "flyball\n");
}

#[test]
fn a_member_may_be_named_by_an_absolute_path() {
    let sandbox = Sandbox::new("absolute", TOKIO);
    sandbox.write("part/Cargo.toml", &manifest("part", ""));
    sandbox.write("part/src/lib.rs", "");
    let path = sandbox.project.join("part");
    sandbox.append(
        "Cargo.toml",
        &format!("part.path = {path:?}\n[workspace]\nmembers = ['part']\n"),
    );
    assert_has(&sandbox.flyball("tree").succeeds().stdout, "real-tokio");
}
