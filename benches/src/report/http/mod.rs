//! An axum server under load. The server has one core, and this process loads it from another.

mod connection;
mod hello;
mod latency;
mod load;
mod overload;
mod plot;
mod server;
mod service;
mod steal;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use core_affinity::CoreId;
use flyball_benches::Runtime;

pub use hello::report as report_hello;
pub use latency::{Options as LatencyOptions, report as report_latency};
use load::{Generator, Load, Measured};
pub use overload::{Options as OverloadOptions, report as report_overload};
pub use server::Servers;
use server::{Programs, Server, Setup, Speed};
pub use service::{Options as ServiceOptions, report as report_service};

/// A hundred of Flyball's rounds, in which its regulators settle, and longer than a heavy call.
const WARM_UP: Duration = Duration::from_millis(100);

fn repository() -> &'static Path {
    let benches = Path::new(env!("CARGO_MANIFEST_DIR"));
    benches.parent().expect("benches/ is in the repository")
}

/// One server's run under one load.
struct Trial {
    /// The fraction of the periods of a CPU quota in which the server was frozen.
    throttled: f64,
    load: Measured,
    /// The part of the core that went to heavy work.
    heavy_share: f64,
    /// How long the host kept the two cores from this machine.
    stolen: Duration,
}

/// The built servers, and the cores to use.
struct Rig {
    programs: Programs,
    speed: Speed,
    server_core: CoreId,
    load_core: CoreId,
}

impl Rig {
    fn new(programs: Programs) -> Result<Self> {
        let cores = core_affinity::get_core_ids().context("cannot list the cores")?;
        let [server_core, load_core, ..] = cores[..] else {
            bail!("the server and its load need a core each, and this process may use only one");
        };
        Ok(Self {
            speed: on_core(server_core, || programs.calibrate())?,
            programs,
            server_core,
            load_core,
        })
    }

    fn start(&self, runtime: Runtime, setup: Setup) -> Result<Server> {
        // A child inherits its parent thread's core, and `#[tokio::main]` then starts one worker.
        on_core(self.server_core, || {
            self.programs.start(runtime, setup, self.speed)
        })
    }

    /// Loads a server for `length`, after the warm-up.
    fn load(&self, server: &mut Server, load: Load, length: Duration) -> Result<Trial> {
        on_core(self.load_core, || {
            let generator = Generator::connect(server.address(), load)?;
            let stolen = || steal::stolen([self.server_core, self.load_core]);
            let before = stolen();
            let load = generator.run(WARM_UP..WARM_UP + length, || server.mark())?;
            let heavy_share = server.heavy_share()?;
            Ok(Trial {
                throttled: 0.0,
                load,
                heavy_share,
                stolen: stolen() - before,
            })
        })
    }

    /// Starts a server, loads it for `length`, and ends it.
    fn trial(&self, runtime: Runtime, setup: Setup, load: Load, length: Duration) -> Result<Trial> {
        self.load(&mut self.start(runtime, setup)?, load, length)
            .with_context(|| format!("loading the server on {runtime}"))
    }
}

/// Runs `body` on a thread of its own, so that later measurements are not pinned.
fn on_core<T: Send>(core: CoreId, body: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let pinned = || {
        let id = core.id;
        ensure!(core_affinity::set_for_current(core), "cannot use core {id}");
        body()
    };
    std::thread::scope(|scope| scope.spawn(pinned).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
