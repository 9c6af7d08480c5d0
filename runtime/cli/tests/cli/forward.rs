//! Cargo's commands, aliases and plugins.

use std::io::{BufRead, BufReader};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, Stdio};

use crate::sandbox::{Run, Sandbox, TOKIO, assert_has, assert_lacks, manifest, target_dir};

#[test]
fn libraries_run_on_flyball_with_no_warning_no_change_and_no_second_build() {
    let sandbox = Sandbox::new("whole-tree", TOKIO);
    // With no `rerun-if-changed`, Cargo reruns this when any file of the package seems new.
    sandbox.write("build.rs", "fn main() {}");
    sandbox.cargo("generate-lockfile").succeeds();
    sandbox.commit();
    let before = sandbox.files();

    let first = sandbox.flyball("run --locked").succeeds();
    assert_eq!(first.stdout, "flyball\n");
    assert_lacks(&first.stderr, "warning");

    let second = sandbox.flyball("run --frozen").succeeds();
    assert_eq!(second.stdout, "flyball\n");
    assert_lacks(&second.stderr, "Compiling");
    assert_eq!(sandbox.files(), before);

    let built = Command::new(target_dir().join("debug/whole-tree")).succeeds();
    assert_eq!(built.stdout, "flyball\n");
    assert_eq!(sandbox.cargo("run").succeeds().stdout, "tokio\n");
}

#[test]
fn the_program_gets_its_arguments_and_directory_and_gives_its_exit_status() {
    let sandbox = Sandbox::new("arguments", TOKIO);
    let main = r#"fn main() {
        let args: Vec<_> = std::env::args().skip(1).collect();
        println!("{} in {}", args.join(" "), std::env::current_dir().unwrap().display());
        std::process::exit(42);
    }"#;
    sandbox.write("src/main.rs", main);
    let directory = sandbox.project.join("src");

    for args in ["--help --config x", "serve --manifest-path x"] {
        let separator = if args.starts_with('-') { " --" } else { "" };
        let mut run = sandbox.flyball(&format!("run --bin arguments{separator} {args}"));
        let printed = run.current_dir(&directory).exits_with(42);
        assert_eq!(
            printed.stdout,
            format!("{args} in {}\n", directory.display())
        );
    }
    assert!(!sandbox.project.join("Cargo.lock").exists());
}

#[test]
fn ctrl_c_ends_the_program_and_no_file_changes_even_while_it_runs() {
    const SIGINT: i32 = 2;
    let sandbox = Sandbox::new("interrupted", TOKIO);
    let main = r#"fn main() { println!("ready"); std::io::stdin().lines().next(); }"#;
    sandbox.write("src/main.rs", main);
    sandbox.cargo("generate-lockfile").succeeds();
    let before = sandbox.files();

    let mut run = sandbox.flyball("run --quiet");
    let mut child = run
        .process_group(0)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let first_line = BufReader::new(child.stdout.take().unwrap()).lines().next();
    assert_eq!(first_line.unwrap().unwrap(), "ready");
    assert_eq!(sandbox.files(), before);
    // Nor does a running program hold up another command.
    sandbox.flyball("build").succeeds();

    // A terminal signals the whole process group.
    Command::new("sh")
        .args(["-c", &format!("kill -s INT -- -{}", child.id())])
        .succeeds();
    let _open_until_the_end = child.stdin.take();
    assert_eq!(child.wait().unwrap().signal(), Some(SIGINT));
    assert_eq!(sandbox.files(), before);
}

#[test]
fn tests_and_benchmarks_run_in_the_member_that_cargo_would_pick() {
    let sandbox = Sandbox::new("members", TOKIO);
    sandbox.write(
        "Cargo.toml",
        "[workspace]\nmembers = [\"crates/*\"]\nresolver = \"3\"\n",
    );
    let library = r#"library = { package = "members-library", path = "../../../library" }"#;
    for (name, expected) in [("right", "flyball"), ("wrong", "tokio")] {
        let source =
            format!("#[test] fn {name}() {{ assert_eq!(library::executor(), {expected:?}) }}");
        sandbox.write(&format!("crates/{name}/src/lib.rs"), &source);
        sandbox.write(
            &format!("crates/{name}/Cargo.toml"),
            &manifest(name, library),
        );
    }
    let bench = r#"#[test] fn it() { println!("benchmark on {}", library::executor()) }"#;
    sandbox.write("crates/right/benches/it.rs", bench);
    let before = sandbox.files();

    let member = sandbox.project.join("crates/right");
    let passed = sandbox.flyball("test").current_dir(member).succeeds();
    assert_has(&passed.stdout, "test right ... ok");
    let failed = sandbox
        .flyball("test --manifest-path crates/wrong/Cargo.toml")
        .fails();
    assert_has(&failed.stdout, "test wrong ... FAILED");
    let bench = sandbox
        .flyball("bench -p right --profile dev -- --test --nocapture")
        .succeeds();
    assert_has(&bench.stdout, "benchmark on flyball");
    assert_eq!(sandbox.files(), before);
}

#[test]
fn plugins_aliases_and_other_commands_build_on_flyball() {
    let sandbox = Sandbox::new("commands", TOKIO);
    let on_flyball = r#"
        pub fn size() -> usize { return size_of::<tokio::runtime::Builder>(); }
        const _: () = _ = |builder: &mut tokio::runtime::Builder| _ = builder.flyball(|own| own);
        #[test] fn executor() { assert_eq!(library::executor(), "flyball") }"#;
    sandbox.write("src/lib.rs", on_flyball);
    sandbox.write(".cargo/config.toml", "alias.go = 'r --quiet'");
    sandbox.cargo("generate-lockfile").succeeds();
    let before = sandbox.files();

    assert_eq!(sandbox.flyball("go").succeeds().stdout, "flyball\n");
    let mut lint = sandbox.flyball("clippy -- -D clippy::needless_return");
    assert_has(&lint.fails().stderr, "unneeded `return`");
    sandbox.flyball("doc --no-deps --lib").succeeds();
    assert!(target_dir().join("doc/commands/fn.size.html").exists());
    if sandbox
        .cargo("nextest --version")
        .output()
        .unwrap()
        .status
        .success()
    {
        let ran = sandbox.flyball("nextest run --lib").succeeds();
        assert_has(&ran.stderr, "1 passed");
    }
    assert_eq!(sandbox.files(), before);

    for lock in ["", " --locked"] {
        let root = tempfile::tempdir().unwrap();
        let mut install = sandbox.flyball(&format!("install --debug --path .{lock} --root"));
        install.arg(root.path()).succeeds();
        let installed = Command::new(root.path().join("bin/commands")).succeeds();
        assert_eq!(installed.stdout, "flyball\n");
    }
    assert_eq!(sandbox.files(), before);

    // This one is about the project's own files.
    sandbox.flyball("update tokio --precise 1.48.0").succeeds();
    assert_has(&sandbox.read("Cargo.lock"), "1.48.0");
    assert_lacks(&sandbox.read("Cargo.lock"), "flyball");
}

#[test]
fn the_oldest_supported_tokio_is_kept_at_its_pinned_version() {
    let face: toml_edit::DocumentMut = include_str!("../../bundle/flyball-tokio/manifest.toml")
        .parse()
        .unwrap();
    let oldest = face["dependencies"]["real-tokio"]["version"]
        .as_str()
        .unwrap();
    let sandbox = Sandbox::new(
        "oldest",
        &format!("tokio = {{ version = \"={oldest}.0\", features = [\"full\"] }}"),
    );

    let checked = sandbox.flyball("check --message-format json").succeeds();
    assert_has(&checked.stdout, &format!("real-tokio#{oldest}.0"));
    assert_lacks(&checked.stderr, "warning");

    sandbox.write("src/main.rs", "fn main() { nonsense }");
    assert_has(
        &sandbox.flyball("check").fails().stderr,
        "--> src/main.rs:1:13",
    );
}
