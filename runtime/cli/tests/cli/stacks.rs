//! Stacks in the profile, `top` and flame graphs, and the manual's walk-through.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, geteuid, kill_process};

use crate::observe::{PATIENCE, Scene, start};
use crate::sandbox::{Run, TOKIO, alone, assert_has, assert_lacks};

/// Does everything at once until its input ends, and exits with 1 if a signal fails a call. It
/// makes those calls only without preemption, when the sampler's signal is the only one.
const BUSY: &str = r#"
use std::hint::black_box;
use std::io::{ErrorKind, Read};
use std::time::Duration;

#[inline]
fn allocate() {
    loop { black_box(vec![1_u8; black_box(5000)]); } // allocate
}
#[inline(never)]
fn unwind() {
    loop { _ = std::panic::catch_unwind(|| std::panic::resume_unwind(Box::new(()))); } // unwind
}
#[inline(never)]
fn read_with_timeout() {
    let (mut silent, _peer) = std::os::unix::net::UnixStream::pair().unwrap();
    silent.set_read_timeout(Some(Duration::from_millis(1))).unwrap();
    while silent.read(&mut [0]).unwrap_err().kind() == ErrorKind::WouldBlock { // read_with_timeout
        (0..200_000).for_each(|step| _ = black_box(step));
    }
    eprintln!("a read was interrupted");
    std::process::exit(1);
}
#[inline(never)]
fn doze() {
    loop { std::thread::sleep(Duration::from_secs(100)); } // doze
}
async fn compute() { allocate() }
async fn panic() { unwind() }
async fn block() { read_with_timeout() }

fn main() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    runtime.block_on(async {
        let name = "</title><script>document.documentElement.id='ran'</script>; ]]>&\u{ffff}\n 12";
        flyball::Group::builder(name).build().spawn(compute());
        tokio::spawn(panic());
        if std::env::var("FLYBALL_PREEMPT").unwrap() == "off" {
            tokio::spawn(block());
        }
        tokio::task::spawn_blocking(doze); // spawn_blocking
        tokio::spawn(async { tokio::task::block_in_place(doze) }); // block_in_place
        println!("ready");
        std::io::stdin().lines().next(); // main
        std::process::exit(0);
    });
}
"#;

/// Blocks and then computes, over and over, until the report of such a stall has had a function.
/// A busy machine may keep the sampler from one. Its argument is the most tries at each.
const STALLING: &str = r#"
use std::sync::mpsc::{Receiver, channel};

#[inline(never)]
fn block(reports: &Receiver<flyball::runtime::Stall>) -> flyball::runtime::Stall {
    reports.recv().unwrap()
}
#[inline(never)]
fn compute(reports: &Receiver<flyball::runtime::Stall>) -> flyball::runtime::Stall {
    loop { if let Ok(stall) = reports.try_recv() { return stall } }
}
async fn import(reports: Receiver<flyball::runtime::Stall>) {
    for wait in [block, compute] {
        let mut tries: u32 = std::env::args().nth(1).unwrap().parse().unwrap();
        let stall = loop {
            flyball::yield_now().await;
            let stall = wait(&reports);
            tries -= 1;
            if stall.frame.is_some() || tries == 0 { break stall }
        };
        println!("{stall}");
    }
}
fn main() {
    let (sender, reports) = channel();
    let mut builder = flyball::Builder::new_current_thread();
    builder.on_stall(move |stall| if stall.future.is_some() { _ = sender.send(stall.clone()) });
    let runtime = builder.build().unwrap();
    runtime.block_on(runtime.spawn(import(reports))).unwrap();
}
"#;

fn place(marker: &str) -> String {
    let index = BUSY
        .lines()
        .position(|it| it.ends_with(&format!("// {marker}")));
    format!("src/main.rs:{}", index.unwrap() + 1)
}

/// Runs [`BUSY`] until `top` has shown all of it, and returns the profile.
fn sample(name: &str, preemption: &str) -> (Scene, String) {
    let scene = Scene::new(name, &format!("{TOKIO}\nflyball = \"0.1\""), BUSY);
    // As `--release` would, without building tokio again.
    let optimised = format!("profile.dev.package.{name}");
    let mut run = scene.flyball(&format!(
        "run -q --config {optimised}.opt-level=3 --config {optimised}.debug=1 \
         --profile-tasks --flamegraph flame.svg"
    ));
    let child = start(
        run.env("FLYBALL_INSPECT", "1")
            .env("FLYBALL_PREEMPT", preemption),
    );
    let mut unseen = functions(name, preemption);
    let began = Instant::now();
    while !unseen.is_empty() {
        let shown = scene.flyball("top").succeeds().stdout;
        unseen.retain(|row| !shown.contains(row));
        assert!(began.elapsed() < PATIENCE, "no {unseen:#?} in:\n{shown}");
    }
    let output = child.wait_with_output().unwrap();
    let profile = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success(), "{profile}");
    (scene, profile)
}

fn functions(name: &str, preemption: &str) -> Vec<String> {
    let row = |(state, future, function): (&str, &str, &str)| {
        let future = future.replace('*', name);
        format!(
            "{state}  {future} > {name}::{function}, {}",
            place(function)
        )
    };
    let mut rows = vec![
        ("running", "*::compute", "allocate"),
        ("running", "*::panic", "unwind"),
        ("blocked", "spawn_blocking", "doze"),
        ("blocked", "block_in_place", "doze"),
        ("blocked", "block_on", "main"),
    ];
    rows.extend((preemption == "off").then_some(("blocked", "*::block", "read_with_timeout")));
    rows.into_iter().map(row).collect()
}

/// The profile has its own sampler, which on a busy machine may miss a state that `top`'s caught.
/// Every sample finds the threads that stay blocked.
fn assert_has_steady_rows(profile: &str, name: &str) {
    let rows = functions(name, "polls");
    let steady = rows.iter().filter(|row| row.starts_with("blocked"));
    steady.for_each(|row| assert_has(profile, row));
}

#[test]
fn functions_are_named_whether_they_compute_allocate_panic_or_block() {
    let (scene, profile) = sample("sampled", "off");
    assert_has_steady_rows(&profile, "sampled");
    for call in ["spawn_blocking", "block_in_place"] {
        let ending = format!("  {call}, {}:", place(call));
        let row = profile
            .lines()
            .find(|it| it.contains(&ending))
            .expect(&profile);
        let [_, "s" | "ms", "1", ..] = Vec::from_iter(row.split_whitespace())[..] else {
            panic!("not one long run: {row}");
        };
    }
    let picture = scene.sandbox.read("flame.svg");
    for frame in [
        "group &lt;/title&gt;",
        "off the workers",
        "sampled::doze (",
        "[blocked] (",
    ] {
        assert_has(&picture, &format!("<title>{frame}"));
    }
    assert_lacks(&picture, "<script>document");

    let misplaced = scene
        .flyball("run -q --flamegraph absent/flame.svg")
        .fails();
    assert_has(&misplaced.stderr, "cannot be written");
}

#[test]
fn a_preempted_polls_time_goes_to_its_own_functions() {
    let (_, profile) = sample("preempted", "polls");
    assert_has_steady_rows(&profile, "preempted");
    assert_lacks(&profile, "> flyball::sys::poll_thread");
}

#[test]
fn a_stalls_report_names_its_function_only_while_stacks_are_taken() {
    let scene = Scene::new("stalling", &format!("{TOKIO}\nflyball = \"0.1\""), STALLING);
    let run = "run -q --config profile.dev.package.stalling.debug=1";
    let profiled = scene
        .flyball(&format!("{run} --profile-tasks 50"))
        .succeeds();
    let endings = profiled
        .stdout
        .lines()
        .map(|it| it.split_once("; ").unwrap().1);
    assert_eq!(
        Vec::from_iter(endings),
        [
            "its future is stalling::import; it is in stalling::block at src/main.rs:6",
            "its future is stalling::import; it is in stalling::compute at src/main.rs:10",
        ]
    );
    assert_has(&profiled.stderr, " > stalling::block at src/main.rs:6\n");
    let plain = scene.flyball(&format!("{run} 1")).succeeds().stdout;
    assert_eq!(plain.matches("its future is stalling::import\n").count(), 2);
}

#[test]
fn a_release_build_keeps_its_lines_only_if_it_is_to_be_inspected() {
    let sandbox = alone(TOKIO);
    for (inspect, debug) in [("1", 1), ("0", 0)] {
        let mut plan = sandbox.flyball("build --release -Zunstable-options --unit-graph");
        let plan = plan
            .env("RUSTC_BOOTSTRAP", "1")
            .env("FLYBALL_INSPECT", inspect);
        let graph: serde_json::Value = plan.succeeds().stdout.parse().unwrap();
        let root = graph["roots"][0].as_u64().unwrap() as usize;
        assert_eq!(graph["units"][root]["profile"]["debuginfo"], debug);
    }
}

#[test]
#[ignore = "needs chromium"]
fn a_browser_shows_hostile_names_as_text() {
    let (scene, _) = sample("browsed", "polls");
    let page = Command::new("chromium")
        .args([
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--disable-sync",
        ])
        .args([
            "--disable-background-networking",
            "--disable-component-update",
            "--host-resolver-rules=MAP * ~NOTFOUND",
        ])
        .args(geteuid().is_root().then_some("--no-sandbox"))
        .arg(format!(
            "--user-data-dir={}",
            scene.sandbox.project.join("browser").display()
        ))
        .arg("--dump-dom")
        .arg(scene.sandbox.project.join("flame.svg"))
        .succeeds()
        .stdout;
    assert_lacks(&page, "parsererror");
    assert_lacks(&page, "id=\"ran\"");
    assert_has(&page, "&lt;/script&gt;； ]]&gt;&amp;\u{fffd}\\n 12 (");
    assert_has(&page, "<title>browsed::allocate (");
}

/// A limit counts CPU time, whereas the profile's times include waits for a core.
fn cpu_seconds_of_program(cargo_flyball: &Child) -> f64 {
    const TICKS_PER_SECOND: f64 = 100.0;
    // Among the fields of `stat` that follow the program's name.
    const PARENT: usize = 1;
    const TIMES: [usize; 2] = [11, 12];

    let ticks = std::fs::read_dir("/proc").unwrap().find_map(|process| {
        let stat = std::fs::read_to_string(process.ok()?.path().join("stat")).ok()?;
        let fields = Vec::from_iter(stat.rsplit_once(") ")?.1.split(' '));
        let times = TIMES.map(|index| fields[index].parse::<f64>().unwrap());
        (fields[PARENT].parse() == Ok(cargo_flyball.id())).then(|| times.iter().sum::<f64>())
    });
    ticks.unwrap() / TICKS_PER_SECOND
}

#[test]
#[ignore = "builds axum in release mode"]
fn the_walk_through_goes_from_which_function_to_capped() {
    let manual = include_str!("../../../../docs/walk-through.md");
    let blocks = |language: &str| {
        let blocks = manual
            .split("```")
            .filter_map(|it| it.strip_prefix(language));
        Vec::from_iter(blocks.map(str::trim))
    };
    let scene = Scene::new("shop", blocks("toml")[0], blocks("rust")[0]);
    // The manual's port may be taken.
    scene
        .sandbox
        .write("src/main.rs", &blocks("rust")[0].replace(":3000", ":0"));
    let [profile, save, cap] = blocks("sh")[..] else {
        panic!("not three commands");
    };
    let serve = |command: &str| {
        let mut command = scene.flyball(command.strip_prefix("cargo flyball ").unwrap());
        let piped = command.stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = piped.env("CARGO_TERM_QUIET", "true").spawn().unwrap();
        let mut address = String::new();
        BufReader::new(child.stdout.as_mut().unwrap())
            .read_line(&mut address)
            .unwrap();
        let (began, used) = (Instant::now(), cpu_seconds_of_program(&child));
        for _ in 0..20 {
            let mut stream = TcpStream::connect(address.trim()).unwrap();
            stream.write_all(b"GET / HTTP/1.0\r\n\r\n").unwrap();
            stream.read_to_end(&mut Vec::new()).unwrap();
            std::thread::sleep(Duration::from_millis(200));
        }
        let cores = (cpu_seconds_of_program(&child) - used) / began.elapsed().as_secs_f64();
        kill_process(Pid::from_child(&child), Signal::INT).unwrap();
        let profile = String::from_utf8(child.wait_with_output().unwrap().stderr).unwrap();
        println!("{profile}{cores:.2} cores");
        (profile, cores)
    };

    let (before, _) = serve(profile);
    assert_has(
        &before,
        "running  shop::reindex > shop::checksum, src/main.rs:",
    );
    assert_has(&before, "> shop::look_up_price, src/main.rs:");
    assert_has(&before, "future = [\"shop::reindex\"]");
    assert!(scene.sandbox.project.join("flame.svg").is_file());
    let mut shell = Command::new("sh");
    shell
        .args(["-c", save])
        .current_dir(&scene.sandbox.project)
        .succeeds();

    let (after, cores) = serve(cap);
    assert_lacks(&after, "matched nothing");
    assert!(cores < 0.3, "{cores} cores");
}
