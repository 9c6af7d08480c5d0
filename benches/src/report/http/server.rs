//! Building and running `benches/server`: one source, on tokio and on Flyball.

use std::fmt;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use flyball_benches::Runtime;

use super::load::PATIENCE;
use super::repository;

/// The CPU-heavy tasks beside the server.
#[derive(Clone, Copy, PartialEq)]
pub enum Heavy {
    None,
    /// This many tasks with 500 µs polls.
    LongPolls(usize),
    /// The same, on a second runtime whose thread is at nice 19.
    Niced(usize),
    /// This many tasks that call `checkpoint()` every 20 µs.
    Checkpoints(usize),
    /// This many tasks that call `yield_now()` every 20 µs: the nearest that tokio has.
    Yields(usize),
}

impl Heavy {
    fn arguments(self) -> [String; 2] {
        let (kind, tasks) = match self {
            Self::None => ("long-polls", 0),
            Self::LongPolls(tasks) => ("long-polls", tasks),
            Self::Niced(tasks) => ("niced", tasks),
            Self::Checkpoints(tasks) => ("checkpoints", tasks),
            Self::Yields(tasks) => ("yields", tasks),
        };
        [kind.to_owned(), tasks.to_string()]
    }
}

impl fmt::Display for Heavy {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::None => write!(out, "idle"),
            Self::LongPolls(tasks) => write!(out, "{tasks} tasks with 500 µs polls"),
            Self::Niced(tasks) => write!(out, "{tasks} tasks on a second runtime at nice 19"),
            Self::Checkpoints(tasks) => write!(out, "{tasks} tasks, checkpoint() every 20 µs"),
            Self::Yields(tasks) => write!(out, "{tasks} tasks, yield_now() every 20 µs"),
        }
    }
}

/// The server's builds.
pub struct Programs {
    directory: PathBuf,
}

impl Programs {
    /// Builds the server with `cargo build`, `cargo flyball build` or both.
    pub fn build(runtimes: &[Runtime]) -> Result<Self> {
        let programs = Self {
            directory: repository().join("target/bench-server"),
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

    fn compile(&self, runtime: Runtime) -> Result<()> {
        let mut cargo = Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()));
        if runtime == Runtime::Flyball {
            cargo.args(["run", "--quiet", "-p", "cargo-flyball", "--manifest-path"]);
            cargo.arg(repository().join("Cargo.toml"));
            cargo.args(["--", "flyball"]);
        }
        let status = cargo
            .args(["build", "--release", "--target-dir"])
            .arg(&self.directory)
            .current_dir(repository().join("benches/server"))
            .status()?;
        ensure!(status.success(), "the server did not build on {runtime}");
        // Both builds share a target directory, and so write the same file.
        let built = self.directory.join("release/bench-server");
        std::fs::copy(&built, self.path(runtime))
            .with_context(|| format!("copying {}", built.display()))?;
        Ok(())
    }

    fn path(&self, runtime: Runtime) -> PathBuf {
        self.directory.join(format!("on-{}", executor(runtime)))
    }

    /// Starts a server, and checks that `runtime` is what polls its connections.
    pub fn start(&self, runtime: Runtime, heavy: Heavy) -> Result<Server> {
        let mut process = Command::new(self.path(runtime))
            .args(heavy.arguments())
            .env_remove("TOKIO_WORKER_THREADS")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let output = process.stdout.take().expect("stdout is piped");
        let mut server = Server { process, port: 0 };
        let mut port = String::new();
        BufReader::new(output).read_line(&mut port)?;
        server.port = port.trim().parse().context("the server gave no port")?;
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
    port: u16,
}

/// The heavy tasks' work so far and the server's age, in microseconds.
pub struct HeavyWork {
    done: f64,
    age: f64,
}

impl HeavyWork {
    pub fn share_since(&self, earlier: &Self) -> f64 {
        (self.done - earlier.done) / (self.age - earlier.age)
    }
}

impl Server {
    pub fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port).into()
    }

    pub fn heavy_work(&self) -> Result<HeavyWork> {
        let reply = self.get("/work")?;
        let (done, age) = reply.split_once(' ').context("a malformed /work reply")?;
        Ok(HeavyWork {
            done: done.parse()?,
            age: age.parse()?,
        })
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
