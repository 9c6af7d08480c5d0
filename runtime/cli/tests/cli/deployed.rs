//! `top` and `profile` on a stripped binary that was started with nothing set, and stored profiles.
//! The tool runs with an empty environment, and so finds no toolchain.

use std::fs;
use std::io::{Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{SocketAddr, UnixStream};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use rustix::process::geteuid;
use tempfile::TempDir;

use crate::observe::{PATIENCE, start};
use crate::sandbox::{Run, Sandbox, TOKIO, assert_has, assert_lacks, target_dir};

/// Its arguments are a flavor, whether it has I/O, and whether it is busy. It runs until its input
/// ends.
const SERVICE: &str = r#"
#[inline(never)]
fn checksum() {
    let (start, mut sum) = (std::time::Instant::now(), 0_u64);
    while start.elapsed().as_millis() < 5 { while { sum += 1; sum % 100_000 > 0 } {} }
}
#[inline(never)]
fn doze() {
    std::thread::sleep(std::time::Duration::from_secs(1000));
}
async fn warm_up() {}
async fn reindex() {
    loop { (checksum(), tokio::task::yield_now().await); }
}
fn main() {
    let has = |word: &str| std::env::args().any(|arg| arg == word);
    let mut builder = match has("current") {
        true => tokio::runtime::Builder::new_current_thread(),
        false => tokio::runtime::Builder::new_multi_thread(),
    };
    if has("io") {
        builder.enable_all();
    }
    std::thread::spawn(|| (std::io::stdin().lines().next(), std::process::exit(0)));
    builder.build().unwrap().block_on(async {
        tokio::spawn(warm_up()).await.unwrap();
        if has("busy") {
            tokio::spawn(reindex());
            tokio::task::spawn_blocking(doze);
        }
        println!("ready");
        std::future::pending().await
    })
}
"#;

/// A user who owns nothing.
const STRANGER: u32 = 54_321;

/// A machine with only a stripped binary, `shop`, and away from it `symbols/shop.debug`.
struct Host {
    directory: TempDir,
    name: &'static str,
}

impl Host {
    fn new(name: &'static str, flags: &str) -> Self {
        let sandbox = Sandbox::new(name, TOKIO);
        sandbox.write("src/main.rs", SERVICE);
        let build =
            format!("rustc -q -- -Cdebuginfo=1 -Cstrip=none -Clink-arg=-Wl,--build-id{flags}");
        sandbox.flyball(&build).succeeds();
        let directory = TempDir::new().unwrap();
        let host = Self { directory, name };
        fs::set_permissions(host.path(""), fs::Permissions::from_mode(0o755)).unwrap();
        fs::create_dir(host.path("symbols")).unwrap();
        for (option, copy) in [("--only-keep-debug", "symbols/shop.debug"), ("-S", "shop")] {
            let mut objcopy = Command::new("objcopy");
            objcopy
                .arg(option)
                .arg(target_dir().join("debug").join(name));
            objcopy.arg(host.path(copy)).succeeds();
        }
        host
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    fn command(&self, program: PathBuf, args: &str) -> Command {
        let mut command = Command::new(program);
        command.args(args.split(' ')).current_dir(self.path(""));
        command.env_clear();
        command
    }

    fn service(&self, args: &str) -> Command {
        self.command(self.path("shop"), args)
    }

    fn tool(&self, args: &str) -> Command {
        let mut tool = self.command(env!("CARGO_BIN_EXE_cargo-flyball").into(), args);
        tool.env("TMPDIR", self.path(""));
        tool
    }

    fn busy_row(&self) -> String {
        format!("running  {0}::reindex > {0}::checksum, ", self.name)
    }

    /// On a busy machine a short run may have no sample of it.
    fn run_until_busy_row(&self, args: &str) -> String {
        let mut shown = String::new();
        wait_until(|| {
            shown = self.tool(args).succeeds().stdout;
            shown.contains(&self.busy_row())
        });
        shown
    }
}

#[track_caller]
fn wait_until(mut is_done: impl FnMut() -> bool) {
    let began = Instant::now();
    while !is_done() {
        assert!(began.elapsed() < PATIENCE);
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// The numbers of its threads and descriptors.
fn holdings(process: &Child) -> [usize; 2] {
    ["task", "fd"].map(|it| {
        fs::read_dir(format!("/proc/{}/{it}", process.id()))
            .unwrap()
            .count()
    })
}

fn caught_signals(process: &Child) -> String {
    let status = fs::read_to_string(format!("/proc/{}/status", process.id())).unwrap();
    status
        .lines()
        .filter(|it| it.starts_with("SigCgt"))
        .collect()
}

fn end(mut process: Child) {
    assert!(process.wait().unwrap().success());
}

#[test]
fn only_its_own_user_attaches_to_a_process_and_until_then_that_costs_one_descriptor() {
    let host = Host::new("attached", "");
    // An idle process is woken by its reactor or by its watchdog. A busy one looks for itself.
    for args in ["multi io", "current io", "multi", "current busy"] {
        // So that a busy machine adds no thread to either.
        let calm = [
            ("FLYBALL_STALL_THRESHOLD", "100s"),
            ("FLYBALL_PREEMPT", "off"),
        ];
        let open = start(host.service(args).envs(calm));
        let closed = start(host.service(args).envs(calm).env("FLYBALL_INSPECT", "0"));
        let [threads, descriptors] = holdings(&closed);
        if !args.ends_with("busy") {
            assert_eq!(holdings(&open), [threads, descriptors + 1], "{args}");
            assert_eq!(caught_signals(&open), caught_signals(&closed), "{args}");
        }
        let profile = |it: &Child| host.tool(&format!("profile {} --seconds 0.1", it.id()));
        let title = format!("shop (pid {})", open.id());
        assert_has(&profile(&open).succeeds().stdout, &title);
        wait_until(|| holdings(&open) == [threads, descriptors + 1]);
        assert_has(
            &profile(&closed).fails().stderr,
            "FLYBALL_INSPECT=0, which forbids",
        );
        let choices = host.tool("top").fails().stderr;
        assert_has(&choices, &title);
        assert_lacks(&choices, &format!("(pid {})", closed.id()));
        [open, closed].into_iter().for_each(end);
    }

    let refusal = |pid: u32| host.tool(&format!("top {pid}")).fails().stderr;
    assert_has(&refusal(u32::MAX), "there is no process");
    assert_has(&refusal(std::process::id()), "has no Flyball runtime");

    // Only root can start a process as another user.
    if geteuid().is_root() {
        let others = start(host.service("multi io").uid(STRANGER));
        assert_has(&refusal(others.id()), "only that user may attach");
        let sockets = fs::read_to_string("/proc/net/unix").unwrap();
        let mut names = sockets
            .lines()
            .filter_map(|it| Some(it.split_once(" @")?.1));
        let name = names.find(|it| it.starts_with(&format!("flyball-{}-", others.id())));
        let address = SocketAddr::from_abstract_name(name.unwrap()).unwrap();
        let mut client = UnixStream::connect_addr(&address).unwrap();
        // Either call fails if the process hangs up first.
        _ = client.write_all(b"r");
        assert_eq!(client.read(&mut [0]).unwrap_or(0), 0);
        end(others);
    }
}

#[test]
fn a_stripped_static_binary_is_named_by_its_own_symbol_file_then_and_later() {
    let host = Host::new("shipped", " -Ctarget-feature=+crt-static");
    let service = start(&mut host.service("multi io busy"));
    let pid = service.id();
    let maps = fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
    assert_lacks(&maps, "libc.so");
    host.run_until_busy_row(&format!("top {pid} --symbols symbols/shop.debug"));

    let take = format!("profile {pid} --seconds 0.5");
    let named = host.run_until_busy_row(&format!("{take} --symbols symbols --save named.json"));
    assert_lacks(&named, "warm_up");
    let mut bare = None;
    wait_until(|| {
        let taken = bare.insert(host.tool(&format!("{take} --save -")).succeeds());
        fs::write(host.path("bare.json"), &taken.stdout).unwrap();
        let shown = host.tool("profile bare.json").succeeds().stdout;
        shown.contains("shipped::reindex > [shop]")
    });
    let warning = bare.unwrap().stderr;
    let id = warning.split_once("with build id ").expect(&warning).1;
    let id = id.lines().next().unwrap();

    let tool = env!("CARGO_BIN_EXE_cargo-flyball");
    let other_build = format!("and that of shop is {id}");
    fs::copy(host.path("shop"), host.path("stripped")).unwrap();
    std::os::unix::fs::symlink(tool, host.path("other")).unwrap();
    for (file, reason) in [
        ("other", &*other_build),
        ("stripped", "it has no symbols"),
        ("bare.json", "not a whole ELF file"),
        ("absent", "No such file"),
    ] {
        for command in [&take, &format!("top {pid}"), "profile bare.json"] {
            let refused = host.tool(&format!("{command} --symbols {file}")).fails();
            assert_has(&refused.stderr, &format!("\"{file}\" is refused"));
            assert_has(&refused.stderr, reason);
            assert_eq!(refused.stdout, "");
        }
    }

    // From here on there is neither the process nor its binary.
    end(service);
    fs::remove_file(host.path("shop")).unwrap();
    let (first, rest) = id.split_at(2);
    let store = host.path(&format!("store/.build-id/{first}"));
    fs::create_dir_all(&store).unwrap();
    fs::rename(
        host.path("symbols/shop.debug"),
        store.join(format!("{rest}.debug")),
    )
    .unwrap();
    let later = host
        .tool("profile bare.json --symbols store --flamegraph flame.svg")
        .succeeds();
    assert_has(&later.stdout, &host.busy_row());
    assert_has(
        &fs::read_to_string(host.path("flame.svg")).unwrap(),
        "shipped::checksum (",
    );
    let again = host.tool("profile named.json").succeeds();
    assert_eq!((again.stdout, &*again.stderr), (named, ""));
}

#[test]
fn what_a_killed_program_left_in_its_profile_directory_is_shown_without_its_binary() {
    let host = Host::new("recorded", "");
    fs::create_dir(host.path("kept")).unwrap();
    // An earlier run with the same id has left a report, and a ruined one at that.
    let mut shell = host.command("/bin/sh".into(), "-c");
    shell.arg("echo { > kept/$$.json; exec ./shop multi io busy");
    let mut service = start(shell.env("FLYBALL_PROFILE_DIR", "kept"));
    let pid = service.id();
    let file = |kind| host.path(&format!("kept/{pid}-2.{kind}"));
    let (report, recording) = (file("json"), file("stacks"));
    let show = "profile kept --symbols symbols";
    // That thread is blocked in the C library, whose tables the recording must have too.
    let blocked_row = "blocked  spawn_blocking > recorded::doze, ";
    wait_until(|| report.exists() && host.tool(show).succeeds().stdout.contains(blocked_row));
    host.run_until_busy_row(show);
    service.kill().unwrap();
    service.wait().unwrap();
    fs::remove_file(host.path("shop")).unwrap();
    assert_eq!(
        recording.metadata().unwrap().permissions().mode() & 0o777,
        0o600
    );

    // Its last sample is cut off.
    let whole = fs::read(&recording).unwrap();
    fs::write(&recording, &whole[..whole.len() - 1]).unwrap();
    let shown = host
        .tool("profile kept --symbols symbols/shop.debug")
        .succeeds();
    for row in [&host.busy_row(), blocked_row, "recorded::warm_up"] {
        assert_has(&shown.stdout, row);
    }
    assert_has(
        &shown.stderr,
        &format!("\"kept/{pid}.json\" is not a profile"),
    );
    assert_has(
        &host.tool("profile kept").succeeds().stderr,
        "no symbols were found for shop",
    );
}

#[test]
fn a_report_of_the_first_release_is_shown() {
    let sandbox = Sandbox::empty();
    let report = r#"{"format":1,"pid":7,"program":"old","uptime":2000000000,
        "runtimes":[{"id":1,"name":"1","workers":[{"busy":1,"round":null,"round_set_point":1,"stalls":1}],
        "groups":[{"id":0,"name":"default","weight":1,"limit":null,"tasks":0,"set_point":null,
        "polls":{"count":4,"time":1,"longest":1},"wake_p99":null,"held":0,"missed":0}]}],
        "locations":[{"location":"src/main.rs:4:5","tasks":2,"live":0,"set_point":null,
        "polls":{"count":4,"time":1000000000,"longest":500000000}}],
        "stalls":[{"location":"src/main.rs:4:5","name":null,"group":"default","first_at":1,
        "found_after":1,"count":1}]}"#;
    sandbox.write("7.json", report);
    for path in ["7.json", "."] {
        let shown = sandbox
            .flyball(&format!("profile {path}"))
            .succeeds()
            .stdout;
        assert_has(&shown, "old (pid 7): 1.00 s of polls in 2.00 s");
        assert_has(&shown, "500 ms  src/main.rs:4:5");
        assert_has(&shown, "500 ms  group default, src/main.rs:4:5");
    }
}

#[test]
fn a_profile_that_cannot_be_had_is_refused_at_once() {
    let sandbox = Sandbox::empty();
    sandbox.write("later.json", r#"{"format":2}"#);
    sandbox.write("empty/notes.txt", "");
    for (args, cause, fix) in [
        ("profile", "nothing to profile", "a process id or a path"),
        ("profile a b", "unexpected argument \"b\"", "--help"),
        (
            "profile a --seconds 0",
            "`--seconds` is \"0\"",
            "above zero",
        ),
        ("profile a --save b", "for a running process", "--help"),
        ("profile a --save no/b", "cannot be written", "that exists"),
        ("profile empty", "no profile in", "FLYBALL_PROFILE_DIR"),
        ("profile later.json", "in format 2", "install"),
        ("top --seconds", "unexpected argument", "process id"),
    ] {
        sandbox.assert_refuses(args, cause, fix);
    }
}
