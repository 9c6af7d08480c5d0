//! A service's light requests beside seven shapes of heavy work, and what becomes of that work.

mod cases;
mod cgroup;
mod results;

use std::num::NonZeroU16;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use flyball_benches::Runtime;

use super::load::OPEN_RATE;
use super::server::PREEMPT;
use super::{Load, Rig, Servers, Trial, plot, repository, steal};
use crate::samples::Samples;
use crate::{Selection, chosen};
use cases::{Column, Core, Shape};
use cgroup::Cgroup;
use results::Results;

const PAIRS: usize = 7;
const TRIAL_MILLIS: u16 = 500;
/// A turn that the host interrupts is taken again, up to this many times in all.
const TRIES: usize = 3;

#[derive(Default, PartialEq, clap::Args)]
pub struct Options {
    /// Only these shapes of heavy work.
    #[arg(short, long, value_delimiter = ',')]
    shape: Vec<Shape>,
    /// Only these ways to serve them.
    #[arg(short, long, value_delimiter = ',')]
    column: Vec<Column>,
    /// What else limits the server [default: own,shared]. Without --shape, all but `own` run
    /// long-polls and handler.
    #[arg(long, value_delimiter = ',')]
    core: Vec<Core>,
    /// The length of one turn, in milliseconds [default: 500].
    #[arg(short, long)]
    millis: Option<NonZeroU16>,
    #[command(flatten)]
    servers: Servers,
    /// Where to write the plot [default: docs/, unless an option changes what it shows].
    #[arg(long, value_name = "DIRECTORY")]
    plots: Option<PathBuf>,
}

pub fn report(selection: &Selection, options: &Options) -> Result<()> {
    let runtimes = selection.flyball_and_tokio()?;
    let mut columns = chosen(&options.column);
    columns.retain(|column| runtimes.contains(&column.runtime()));
    ensure!(!columns.is_empty(), "no chosen executor runs these columns");
    let standard = *options == Options::default()
        && columns == chosen(&[])
        && selection.pairs_or(PAIRS) >= PAIRS
        && std::env::var_os(PREEMPT).is_none();
    let docs = standard.then(|| repository().join("docs"));
    let plots = options.plots.clone().or(docs);

    let built: Vec<_> = columns.iter().map(|column| column.runtime()).collect();
    let plan = Plan {
        rig: Rig::new(options.servers.programs(&built)?)?,
        columns: &columns,
        turns: selection.pairs_or(PAIRS),
        length: Duration::from_millis(options.millis.map_or(TRIAL_MILLIS, NonZeroU16::get).into()),
    };
    let mut cores = chosen(&options.core);
    // It changes the machine's control groups, so it must be asked for.
    cores.retain(|core| *core != Core::Quota || !options.core.is_empty());
    for core in cores {
        let mut shapes = chosen(&options.shape);
        shapes.retain(|&shape| !options.shape.is_empty() || core.runs_by_default(shape));
        let mut results = Results::start(core);
        for shape in shapes {
            results.add(shape, plan.measure(shape, core)?);
        }
        results.warn_of_noise();
        if let (Core::Own, Some(directory)) = (core, &plots) {
            plot::save(&directory.join("service.svg"), &results.plot()?)?;
        }
    }
    Ok(())
}

struct Plan<'a> {
    rig: Rig,
    columns: &'a [Column],
    turns: usize,
    length: Duration,
}

impl Plan<'_> {
    fn measure(&self, shape: Shape, core: Core) -> Result<Samples<Column, Trial>> {
        // Within a turn every column gets the same requests at the same times.
        let turns = std::iter::repeat_with(|| fastrand::u64(..));
        let mut seeds = turns.flat_map(|seed| std::iter::repeat_n(seed, self.columns.len()));
        Samples::take(self.columns, self.turns, |column| {
            let load = Load {
                calls: shape.calls(),
                seed: seeds.next(),
                ..Load::open(OPEN_RATE)
            };
            least_disturbed(|| self.trial(shape, core, column, load))
        })
    }

    fn trial(&self, shape: Shape, core: Core, column: Column, load: Load) -> Result<Trial> {
        let cgroup = (core == Core::Quota).then(Cgroup::new).transpose()?;
        let mut server = self.rig.start(column.runtime(), shape.setup(column))?;
        if let Some(cgroup) = &cgroup {
            cgroup.admit(server.id())?;
        }
        // It starts last and ends first: beside it, threads at nice 19 are slow to do either.
        let _busy = (core == Core::Shared)
            .then(|| self.rig.start(Runtime::Tokio, cases::busy_process()))
            .transpose()?;
        let periods = || cgroup.as_ref().and_then(Cgroup::periods);
        let before = periods();
        let trial = self.rig.load(&mut server, load, self.length);
        let trial =
            trial.with_context(|| format!("loading {} with {}", column.name(), shape.name()))?;
        Ok(Trial {
            throttled: (periods().zip(before)).map_or(0.0, |(a, b)| (a.1 - b.1) / (a.0 - b.0)),
            ..trial
        })
    }
}

/// Chooses by the kernel's count of stolen time alone, never by the result.
fn least_disturbed(mut trial: impl FnMut() -> Result<Trial>) -> Result<Trial> {
    let mut best = trial()?;
    for _ in 1..TRIES {
        // A single tick may be no more than rounding.
        if best.stolen <= steal::TICK {
            break;
        }
        best = std::cmp::min_by_key(best, trial()?, |trial| trial.stolen);
    }
    Ok(best)
}
