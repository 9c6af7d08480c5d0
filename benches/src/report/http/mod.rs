//! An axum server under load. The server has one core, and this process loads it from another.

mod hello;
mod latency;
mod load;
mod plot;
mod server;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use core_affinity::CoreId;
use flyball_benches::Runtime;

pub use hello::report as report_hello;
pub use latency::{Options as LatencyOptions, report as report_latency};
use load::{Generator, Load, Measured};
use server::{Heavy, Programs};

/// Long enough for Flyball's regulators to settle, at a hundred rounds.
const WARM_UP: Duration = Duration::from_millis(100);

fn repository() -> &'static Path {
    let benches = Path::new(env!("CARGO_MANIFEST_DIR"));
    benches.parent().expect("benches/ is in the repository")
}

/// One server's run under one load.
struct Trial {
    load: Measured,
    /// The part of the core that went to the heavy tasks.
    heavy_share: f64,
}

/// The built servers, and the cores to use.
struct Rig {
    programs: Programs,
    server_core: CoreId,
    load_core: CoreId,
}

impl Rig {
    fn new(runtimes: &[Runtime]) -> Result<Self> {
        let cores = core_affinity::get_core_ids().context("cannot list the cores")?;
        let [server_core, load_core, ..] = cores[..] else {
            bail!("the server and its load need a core each, and this process may use only one");
        };
        Ok(Self {
            programs: Programs::build(runtimes)?,
            server_core,
            load_core,
        })
    }

    /// Starts a server, loads it for `length`, and ends it.
    fn trial(&self, runtime: Runtime, heavy: Heavy, load: Load, length: Duration) -> Result<Trial> {
        // A child inherits its parent thread's core, and `#[tokio::main]` then starts one worker.
        let server = on_core(self.server_core, || self.programs.start(runtime, heavy))?;
        on_core(self.load_core, || {
            let mut generator = Generator::connect(server.address(), load)?;
            generator.run(WARM_UP)?;
            let before = server.heavy_work()?;
            let load = generator.run(length)?;
            let heavy_share = server.heavy_work()?.share_since(&before);
            Ok(Trial { load, heavy_share })
        })
        .with_context(|| format!("loading the server on {runtime}, {heavy}"))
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
