//! `run --profile-tasks` and `top`. Each test has a temporary directory of its own for sockets.

use std::fs;
use std::io::{BufRead, BufReader, Read};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, geteuid, kill_process};
use tempfile::TempDir;

use crate::sandbox::{Run, Sandbox, TOKIO, assert_has, assert_lacks};

/// Only a failing test waits this out.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// A tokio program with a blocking call hidden in one task. Its arguments are a flavor and an ending.
const SLEEPER: &str = r#"
use std::time::Duration;

unsafe extern "C" {
    fn signal(number: i32, handler: extern "C" fn(i32)) -> usize;
}
extern "C" fn carry_on(_: i32) {}

fn main() {
    let args: Vec<String> = std::env::args().collect();
    let mut builder = match &*args[1] {
        "current" => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    let runtime = builder.enable_all().build().unwrap();
    runtime.block_on(async {
        for _ in 0..7 {
            tokio::spawn(async {}).await.unwrap(); // innocent
        }
        let hidden = tokio::spawn(async { std::thread::sleep(Duration::from_secs(1)) }); // culprit
        hidden.await.unwrap();
        if args[2] == "exit" {
            std::process::exit(3);
        }
    });
    if args[2] == "handle" {
        unsafe { signal(2, carry_on) };
    }
    println!("ready");
    std::io::stdin().lines().next();
}
"#;

const AWKWARD: &str = r#"
fn main() {
    let runtime = flyball::Runtime::new().unwrap();
    if std::env::args().any(|arg| arg == "allow") {
        runtime.handle().allow_inspection().unwrap();
    }
    let group = flyball::Group::builder("a\"b\nc\u{1b}[2J").limit(0.25).build();
    let busy = async { loop { flyball::yield_now().await } };
    group.spawn_on(busy, runtime.handle());
    println!("ready");
    std::io::stdin().lines().next();
}
"#;

/// All its tasks come from one line. It says whether `reindex` is capped.
const HELPED: &str = r#"
fn helper(job: impl Future<Output = ()> + Send + 'static) -> tokio::task::JoinHandle<()> {
    tokio::spawn(job)
}
async fn ping() {}
async fn reindex() {
    std::thread::sleep(std::time::Duration::from_millis(500));
    let group = flyball::Group::current();
    eprintln!("in {}, capped: {}", group.name(), group.limit().is_some());
}
fn main() {
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        helper(ping()).await.unwrap();
        helper(reindex()).await.unwrap();
        println!("ready");
        std::io::stdin().lines().next();
    });
}
"#;

/// One line spawns a heavy connection and some light ones. It prints how many polls were in a
/// group with a limit, and by how many milliseconds that group has exceeded it.
const CONNECTIONS: &str = r#"
use std::time::{Duration, Instant};

async fn connection(steps: u32) {
    for _ in 0..100 {
        tokio::time::sleep(Duration::from_millis(1)).await;
        (0..steps).for_each(|step| _ = std::hint::black_box(step));
    }
}
fn main() {
    tokio::runtime::Runtime::new().unwrap().block_on(serve());
}
async fn serve() {
    let start = Instant::now();
    let connections = [500_000, 0, 0, 0].map(|steps| tokio::spawn(connection(steps)));
    for connection in connections {
        connection.await.unwrap();
    }
    let snapshot = flyball::Handle::current().snapshot();
    let group = snapshot.groups.iter().find(|group| group.limit.is_some());
    let allowed = group.map(|group| start.elapsed().mul_f64(group.limit.unwrap()));
    let over = group.zip(allowed).map(|(it, allowed)| it.limited_time.saturating_sub(allowed));
    let polls = group.map_or(0, |group| group.polls.count);
    println!("{polls} {}", over.unwrap_or_default().as_millis());
}
"#;

pub struct Scene {
    pub sandbox: Sandbox,
    temporary: TempDir,
}

impl Scene {
    pub fn new(name: &str, dependencies: &str, main: &str) -> Self {
        let sandbox = Sandbox::new(name, dependencies);
        sandbox.write("src/main.rs", main);
        let temporary = TempDir::new().unwrap();
        Self { sandbox, temporary }
    }

    pub fn flyball(&self, args: &str) -> Command {
        let mut command = self.sandbox.flyball(args);
        // High enough that a busy machine stalls no other task.
        command.env("FLYBALL_STALL_THRESHOLD", "400ms");
        command
            .env("TMPDIR", self.temporary.path())
            .env_remove("FLYBALL_INSPECT");
        command
    }

    fn sockets(&self) -> PathBuf {
        self.temporary
            .path()
            .join(format!("flyball-{}", geteuid().as_raw()))
    }

    /// Waits until a profile on its way to being printed has the culprit's whole poll.
    fn wait_for_profile(&self) {
        let list = |path: &Path| {
            fs::read_dir(path)
                .into_iter()
                .flatten()
                .flatten()
                .map(|it| it.path())
        };
        // Two locations, and the future of each.
        let has_ended = |file| {
            fs::read_to_string(file).is_ok_and(|json| json.matches(r#""live":0"#).count() >= 4)
        };
        let is_report = |file: &PathBuf| file.extension().is_some_and(|kind| kind == "json");
        let start = Instant::now();
        while !list(self.temporary.path())
            .flat_map(|it| list(&it))
            .filter(is_report)
            .any(has_ended)
        {
            assert!(start.elapsed() < PATIENCE);
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

/// The program runs until its standard input is dropped.
pub fn start(command: &mut Command) -> Child {
    let piped = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = piped.spawn().unwrap();
    let mut line = String::new();
    BufReader::new(child.stdout.as_mut().unwrap())
        .read_line(&mut line)
        .unwrap();
    assert_eq!(
        line,
        "ready\n",
        "{:?}",
        child.stderr.map(std::io::read_to_string)
    );
    child
}

fn spawn_line(marker: &str) -> String {
    let index = SLEEPER.lines().position(|line| line.ends_with(marker));
    format!("src/main.rs:{}:", index.unwrap() + 1)
}

#[track_caller]
fn assert_names_the_culprit(profile: &str) {
    let row_after = |heading: &str| {
        profile
            .lines()
            .skip_while(|line| !line.ends_with(heading))
            .nth(1)
            .unwrap_or(profile)
    };
    let (busiest, first_stall) = (row_after("spawned at"), row_after("longest  task"));
    assert_has(busiest, &spawn_line("culprit"));
    // A killed program's profile may lack the end of the poll, but has it as far as the stall.
    let [amount, unit, ..] = busiest.split_whitespace().collect::<Vec<_>>()[..] else {
        panic!("{profile}");
    };
    let is_most_of_it = unit == "ms" && amount.parse::<f64>().unwrap() >= 400.0;
    assert!(unit == "s" || is_most_of_it, "{profile}");
    assert_has(first_stall, &spawn_line("culprit"));
    let innocent = profile
        .lines()
        .find(|line| line.contains(&spawn_line("innocent")));
    assert_eq!(
        innocent.unwrap().split_whitespace().nth(3),
        Some("7"),
        "{profile}"
    );
}

#[test]
fn the_profile_names_a_hidden_sleep_however_the_program_ends() {
    let scene = Scene::new("profiled", TOKIO, SLEEPER);
    for flavor in ["current", "multi"] {
        let run = |ending| scene.flyball(&format!("run -q --profile-tasks {flavor} {ending}"));
        let returned = run("return").succeeds();
        assert_eq!(returned.stdout, "ready\n");
        assert_names_the_culprit(&returned.stderr);
        assert_names_the_culprit(&run("exit").exits_with(3).stderr);

        let mut child = start(&mut run("wait"));
        let _input = child.stdin.take();
        scene.wait_for_profile();
        kill_process(Pid::from_child(&child), Signal::INT).unwrap();
        let interrupted = child.wait_with_output().unwrap();
        assert_eq!(interrupted.status.signal(), Some(Signal::INT.as_raw()));
        assert_names_the_culprit(str::from_utf8(&interrupted.stderr).unwrap());
    }

    // One that handles Ctrl-C and carries on has its profile printed then, and again at its end.
    let mut child = start(&mut scene.flyball("run -q --profile-tasks multi handle"));
    scene.wait_for_profile();
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    let mut printed = BufReader::new(child.stderr.take().unwrap());
    let is_last = |line: &String| line.contains("group default");
    printed
        .by_ref()
        .lines()
        .map(Result::unwrap)
        .find(is_last)
        .unwrap();
    assert!(child.try_wait().unwrap().is_none());
    assert!(child.wait().unwrap().success());
    assert_names_the_culprit(&std::io::read_to_string(printed).unwrap());
    assert_eq!(fs::read_dir(scene.temporary.path()).unwrap().count(), 0);
}

#[test]
fn the_profile_names_a_stall_that_outlasts_main() {
    let main = r#"fn main() {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let (started, has_started) = std::sync::mpsc::channel();
        runtime.spawn(async move { (started.send(()), std::thread::park()) });
        has_started.recv().unwrap();
        runtime.shutdown_background();
    }"#;
    let scene = Scene::new("outlasting", TOKIO, main);
    let mut run = scene.flyball("run -q --profile-tasks");
    let profile = run.env("FLYBALL_STALL_THRESHOLD", "1ms").succeeds().stderr;
    assert_has(&profile, "group default, src/main.rs:4:");
}

#[test]
fn the_profile_tells_apart_the_names_of_one_location() {
    let main = r#"fn main() {
        flyball::Builder::new_current_thread().build().unwrap().block_on(async {
            for name in ["odd", "even", "odd"] {
                flyball::task::Builder::new().name(name).spawn(async {}).await.unwrap();
            }
        });
    }"#;
    let scene = Scene::new("named", &format!("{TOKIO}\nflyball = \"0.1\""), main);
    let profile = scene.flyball("run -q --profile-tasks").succeeds().stderr;
    let tasks = |name| {
        let row = profile
            .lines()
            .find(|row| row.contains(&format!(" {name}, src/main.rs:4:")));
        row.expect(&profile).split_whitespace().nth(3)
    };
    assert_eq!([tasks("odd"), tasks("even")], [Some("2"), Some("1")]);
}

#[test]
fn top_reads_only_a_process_that_opted_in_through_a_private_socket() {
    let scene = Scene::new("inspected", &format!("{TOKIO}\nflyball = \"0.1\""), AWKWARD);
    let run = |inspect: &str| {
        let mut command = scene.flyball("run -q");
        command.env("FLYBALL_INSPECT", inspect);
        command
    };
    let mut closed = start(&mut scene.flyball("run -q"));
    assert!(!scene.sockets().exists());
    assert_has(&scene.flyball("top").fails().stderr, "FLYBALL_INSPECT=1");
    closed.wait().unwrap();
    assert_has(&run("maybe").fails().stderr, "FLYBALL_INSPECT");

    let mut open = start(&mut run("1"));
    let socket = scene.sockets().join(format!("{}.sock", open.id()));
    let mode = |path: &Path| path.metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!((mode(&scene.sockets()), mode(&socket)), (0o700, 0o600));
    // Neither a client that never reads nor one that vanishes is in anyone's way.
    let _slow = UnixStream::connect(&socket).unwrap();
    drop(UnixStream::connect(&socket).unwrap());
    let shown = scene.flyball("top").succeeds().stdout;
    let group = shown
        .lines()
        .find(|line| line.ends_with(r#"a"b\nc\u{1b}[2J"#));
    assert_eq!(
        group.expect(&shown).split_whitespace().nth(1),
        Some("25.0%")
    );
    assert_lacks(&shown, "\u{1b}");

    let mut second = start(&mut scene.flyball("run -q allow"));
    let title = format!("inspected (pid {})", second.id());
    assert_has(&scene.flyball("top").fails().stderr, &title);
    assert_has(
        &scene
            .flyball(&format!("top {}", second.id()))
            .succeeds()
            .stdout,
        &title,
    );
    second.kill().unwrap();
    second.wait().unwrap();
    assert!(open.wait().unwrap().success());
    assert!(!socket.exists());
    assert_has(
        &scene.flyball("top").fails().stderr,
        "no process has opted in",
    );

    fs::set_permissions(scene.sockets(), fs::Permissions::from_mode(0o755)).unwrap();
    assert_has(&run("1").succeeds().stderr, "not private");
    assert_eq!(fs::read_dir(scene.sockets()).unwrap().count(), 0);
}

#[test]
fn the_profiles_rule_caps_the_worst_task_and_a_running_program_shows_what_is_wrong_with_rules() {
    let scene = Scene::new("shop", &format!("{TOKIO}\nflyball = \"0.1\""), HELPED);
    let profile = scene.flyball("run -q --profile-tasks").succeeds().stderr;
    assert_has(&profile, "in default, capped: false");
    assert_has(&profile, "shop::ping, src/main.rs:3:5");
    assert_has(&profile, "shop::reindex, group default, src/main.rs:3:5");
    let pasted = &profile[profile.find("version = 1").expect(&profile)..];
    scene
        .sandbox
        .write("rules.toml", &format!("{pasted}task = 'typo'\n"));

    let mut run = scene.flyball("run -q --profile-tasks --rules rules.toml");
    let mut child = start(run.env("FLYBALL_INSPECT", "1"));
    scene.sandbox.append("rules.toml", "weight = 0\n");
    let mut printed = BufReader::new(child.stderr.take().unwrap());
    let mut lines = printed.by_ref().lines().map(Result::unwrap);
    assert_eq!(
        lines.find(|it| it.starts_with("in ")).unwrap(),
        "in reindex, capped: true"
    );
    assert_has(&lines.next().unwrap(), "the last good rules stay");
    let top = scene.flyball("top").succeeds().stdout;
    assert_has(&top, "shop::reindex, src/main.rs:3:5");
    assert_has(&top, "rules.toml, line 8: `weight`");
    assert!(child.wait().unwrap().success());
    for shown in [top, std::io::read_to_string(printed).unwrap()] {
        assert_has(&shown, "matched nothing  group reindex, task = \"typo\"");
        assert_lacks(&shown, "future = ");
    }

    let refused = scene
        .flyball("run -q")
        .env("FLYBALL_RULES", "rules.toml")
        .fails();
    assert_has(&refused.stderr, "rules.toml, line 8: `weight`");
    let missing = scene.flyball("run --rules=absent.toml").fails();
    assert_has(&missing.stderr, "no rules file at \"absent.toml\"");
}

#[test]
fn the_rule_for_a_site_that_serves_light_work_too_caps_only_its_long_polls() {
    let scene = Scene::new("web", &format!("{TOKIO}\nflyball = \"0.1\""), CONNECTIONS);
    let profile = scene.flyball("run -q --profile-tasks").succeeds().stderr;
    let pasted = &profile[profile.find("version = 1").expect(&profile)..];
    assert_has(pasted, "long = true");
    scene.sandbox.write("rules.toml", pasted);

    let mut run = scene.flyball("run -q --profile-tasks --rules rules.toml");
    let printed = run.succeeds().stdout;
    let figures = Vec::from_iter(printed.split_whitespace().flat_map(str::parse::<u32>));
    // Of 100 long polls the last may not be counted yet. The 300 short ones stay out.
    let is_as_due = matches!(figures[..], [99..=120, ..=40]);
    assert!(is_as_due, "{printed}");
}

#[test]
fn misplaced_arguments_are_refused() {
    let sandbox = Sandbox::empty();
    sandbox.assert_refuses("top server", "unexpected argument", "process id");
    sandbox.assert_refuses("test --profile-tasks", "only `run`", "run --profile-tasks");
    sandbox.assert_refuses("test --rules a.toml", "only `run`", "FLYBALL_RULES");
}
