//! Building and running `benches/server`: one source, on tokio and on Flyball.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use flyball_benches::Runtime;

use super::connection::PATIENCE;
use super::repository;

/// The variable that says what Flyball preempts.
pub const PREEMPT: &str = "FLYBALL_PREEMPT";

/// How a server is started. The default has no background tasks.
#[derive(Clone, Copy, Default)]
pub struct Setup {
    /// The number of background tasks, which compute for ever.
    pub tasks: usize,
    /// Their work between two pauses.
    pub poll: Duration,
    /// They pause with `checkpoint()`, and not with `yield_now()`.
    pub checkpoints: bool,
    /// All heavy work goes to a second runtime, whose threads are at nice 19.
    pub niced: bool,
    /// Flyball preempts blocking jobs too.
    pub preempt_all: bool,
    /// Only for the overload benchmark's server.
    pub guard: Option<Guard>,
}

/// What refuses a server's requests.
#[derive(Clone, Copy, PartialEq)]
pub enum Guard {
    None,
    Admit,
    /// Tower's concurrency limit, with load shedding.
    Limit(u32),
}

impl Guard {
    fn argument(self) -> String {
        match self {
            Self::None => "none".to_owned(),
            Self::Admit => "admit".to_owned(),
            Self::Limit(limit) => limit.to_string(),
        }
    }
}

impl Setup {
    pub fn background(tasks: usize, poll: Duration) -> Self {
        Self {
            tasks,
            poll,
            ..Self::default()
        }
    }
}

/// Passes through the server's arithmetic for each step of its work.
#[derive(Clone, Copy)]
pub struct Speed(u32);

/// Where the server's builds come from.
#[derive(Default, PartialEq, clap::Args)]
pub struct Servers {
    /// Build nothing, and run the servers `on-flyball` and `on-tokio` that are here.
    #[arg(long, value_name = "DIRECTORY")]
    servers: Option<PathBuf>,
    /// What the server is written with. The builds on actix-web have `actix-` before their names.
    #[arg(long, value_enum, default_value_t)]
    framework: Framework,
}

#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
enum Framework {
    #[default]
    Axum,
    ActixWeb,
}

/// One of the programs in `benches/server`.
#[derive(Clone, Copy)]
struct Source {
    binary: &'static str,
    features: &'static str,
    /// Goes before the names of its builds.
    prefix: &'static str,
}

impl Framework {
    fn source(self) -> Source {
        let (binary, features, prefix) = match self {
            Self::Axum => ("bench-server", "", ""),
            Self::ActixWeb => ("actix-server", "actix-web", "actix-"),
        };
        Source {
            binary,
            features,
            prefix,
        }
    }
}

impl Servers {
    pub fn programs(&self, runtimes: &[Runtime]) -> Result<Programs> {
        Programs::new(self.servers.as_deref(), self.framework.source(), runtimes)
    }
}

/// The server's builds.
pub struct Programs {
    directory: PathBuf,
    source: Source,
}

impl Programs {
    fn new(built: Option<&Path>, source: Source, runtimes: &[Runtime]) -> Result<Self> {
        match built {
            Some(directory) => Self::found_in(directory, source, runtimes),
            None => Self::build(source, runtimes),
        }
    }

    pub fn for_overload(built: Option<&Path>) -> Result<Self> {
        let source = Source {
            binary: "overload-server",
            features: "overload",
            prefix: "overload-",
        };
        Self::new(built, source, &[Runtime::Flyball])
    }

    /// Builds the server with `cargo build`, `cargo flyball build` or both.
    fn build(source: Source, runtimes: &[Runtime]) -> Result<Self> {
        let programs = Self {
            directory: repository().join("target/bench-server"),
            source,
        };
        // The workspace's lock file gives the server the tokio of the other measurements.
        let lock = repository().join("benches/server/Cargo.lock");
        std::fs::copy(repository().join("Cargo.lock"), lock)?;
        programs.compile(Runtime::Tokio)?;
        if runtimes.contains(&Runtime::Flyball) {
            programs.compile(Runtime::Flyball)?;
        }
        Ok(programs)
    }

    /// Takes the builds that are in `directory`, under the names that `build` gives them.
    fn found_in(directory: &Path, source: Source, runtimes: &[Runtime]) -> Result<Self> {
        let programs = Self {
            directory: directory.to_owned(),
            source,
        };
        // The tokio build also calibrates the work.
        for &runtime in runtimes.iter().chain(&[Runtime::Tokio]) {
            let path = programs.path(runtime);
            ensure!(path.is_file(), "there is no server at {}", path.display());
        }
        Ok(programs)
    }

    fn compile(&self, runtime: Runtime) -> Result<()> {
        let mut cargo = Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()));
        if runtime == Runtime::Flyball {
            cargo.args(["run", "--quiet", "-p", "cargo-flyball", "--manifest-path"]);
            cargo.arg(repository().join("Cargo.toml"));
            cargo.args(["--", "flyball"]);
        }
        let status = cargo
            .args(["build", "--release", "--bin", self.source.binary])
            .args(["--features", self.source.features, "--target-dir"])
            .arg(&self.directory)
            .current_dir(repository().join("benches/server"))
            .status()?;
        ensure!(status.success(), "the server did not build on {runtime}");
        // Both builds share a target directory, and so write the same file.
        let built = self.directory.join("release").join(self.source.binary);
        std::fs::copy(&built, self.path(runtime))
            .with_context(|| format!("copying {}", built.display()))?;
        Ok(())
    }

    fn path(&self, runtime: Runtime) -> PathBuf {
        let (prefix, executor) = (self.source.prefix, executor(runtime));
        self.directory.join(format!("{prefix}on-{executor}"))
    }

    /// Measures how fast the calling thread's core does the heavy work.
    pub fn calibrate(&self) -> Result<Speed> {
        let mut server = Command::new(self.path(Runtime::Tokio));
        let output = server.arg("calibrate").stderr(Stdio::inherit()).output()?;
        let speed = str::from_utf8(&output.stdout)?.trim().parse();
        Ok(Speed(speed.context("the server did not calibrate")?))
    }

    /// Starts a server, and checks that `runtime` is what polls its connections.
    pub fn start(&self, runtime: Runtime, setup: Setup, Speed(speed): Speed) -> Result<Server> {
        let mut process = Command::new(self.path(runtime))
            .arg(speed.to_string())
            .arg(if setup.niced { "niced" } else { "together" })
            .arg(if setup.checkpoints {
                "checkpoint"
            } else {
                "yield"
            })
            .args([setup.tasks.to_string(), setup.poll.as_micros().to_string()])
            .args(setup.guard.map(Guard::argument))
            .envs(setup.preempt_all.then_some((PREEMPT, "all")))
            .env_remove("TOKIO_WORKER_THREADS")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let output = BufReader::new(process.stdout.take().expect("stdout is piped"));
        let mut server = Server {
            process,
            output,
            port: 0,
        };
        server.port = server
            .read_line()?
            .parse()
            .context("the server gave no port")?;
        let (wanted, found) = (executor(runtime), server.get("/executor")?);
        ensure!(found == wanted, "the {wanted} build runs on {found}");
        Ok(server)
    }
}

fn executor(runtime: Runtime) -> &'static str {
    match runtime {
        Runtime::Flyball => "flyball",
        _ => "tokio",
    }
}

/// A running server. It ends when its input closes, so it cannot outlive this process.
pub struct Server {
    process: Child,
    output: BufReader<ChildStdout>,
    port: u16,
}

impl Server {
    pub fn id(&self) -> u32 {
        self.process.id()
    }

    pub fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port).into()
    }

    /// Has the server note its heavy work so far, and does not wait for that.
    pub fn mark(&mut self) -> Result<()> {
        let input = self.process.stdin.as_mut().expect("stdin is piped");
        Ok(input.write_all(b"\n")?)
    }

    /// The part of the core that went to heavy work between two marks.
    pub fn heavy_share(&mut self) -> Result<f64> {
        let mut read_mark = || -> Result<(f64, f64)> {
            let line = self.read_line()?;
            let (done, age) = line.split_once(' ').context("the server gave no mark")?;
            Ok((done.parse()?, age.parse()?))
        };
        let ((done_before, start), (done, end)) = (read_mark()?, read_mark()?);
        Ok((done - done_before) / (end - start))
    }

    fn read_line(&mut self) -> Result<String> {
        let mut line = String::new();
        self.output.read_line(&mut line)?;
        Ok(line.trim().to_owned())
    }

    fn get(&self, path: &str) -> Result<String> {
        let mut stream = TcpStream::connect(self.address())?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())?;
        let mut reply = String::new();
        stream
            .read_to_string(&mut reply)
            .with_context(|| format!("waiting for the server's {path}"))?;
        let (_, body) = reply.split_once("\r\n\r\n").context("a malformed reply")?;
        Ok(body.to_owned())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // `wait` closes the server's input first.
        if let Err(error) = self.process.wait() {
            eprintln!("warning: waiting for the server: {error}");
        }
    }
}
