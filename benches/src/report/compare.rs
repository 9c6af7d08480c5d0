//! The comparison table: Flyball's time over each peer's.

use anyhow::{Result, ensure};
use flyball_benches::{Flavor, Runtime, Workload};

use crate::markdown::{Bound, Target, figure, print_header, print_row};
use crate::samples::{Samples, geometric_mean};
use crate::{Selection, chosen};

const PAIRS: usize = 31;
const MEAN_OVER_TOKIO: Bound = Bound::AtMost(0.67);
const WORST_OVER_TOKIO: Bound = Bound::AtMost(1.0);
const OVER_FASTEST_PEER: Bound = Bound::AtMost(1.5);

struct Row {
    workload: Workload,
    flavor: Flavor,
    nanos: Samples<Runtime>,
}

pub fn report(selection: &Selection, workloads: &[Workload]) -> Result<Vec<Target>> {
    let runtimes = selection.runtimes();
    let ratios = ratio_columns(&runtimes);
    let timed = || runtimes.iter().filter(|&&one| one != Runtime::TokioAgain);
    let columns = ["workload".to_owned(), "flavor".to_owned()]
        .into_iter()
        .chain(timed().map(|runtime| format!("{runtime}, ns")))
        .chain(ratios.iter().map(|&(over, under)| match over {
            Runtime::TokioAgain => "noise: tokio / tokio".to_owned(),
            _ => format!("{over} / {under}"),
        }));
    print_header("Time for one operation", columns);

    let mut rows = Vec::new();
    for workload in chosen(workloads) {
        for flavor in selection.flavors() {
            let mut entrants = runtimes.clone();
            entrants.retain(|runtime| runtime.supports(workload, flavor));
            if entrants.is_empty() {
                continue;
            }
            let nanos = Samples::take(&entrants, selection.pairs_or(PAIRS), |runtime| {
                nanos_per_operation(runtime, flavor, workload)
            })?;
            let mut cells = vec![workload.to_string(), flavor.to_string()];
            cells.extend(timed().map(|&runtime| figure(nanos.median(runtime))));
            cells.extend(ratios.iter().map(|&(a, b)| figure(nanos.ratio(a, b))));
            print_row(&cells);
            rows.push(Row {
                workload,
                flavor,
                nanos,
            });
        }
    }
    ensure!(
        !rows.is_empty(),
        "no chosen executor runs these workloads on these flavors"
    );
    Ok(targets(&rows, &runtimes))
}

/// Each sample has an executor to itself, so that no other's threads or lucky layout affect it.
fn nanos_per_operation(runtime: Runtime, flavor: Flavor, workload: Workload) -> Result<f64> {
    let mut runner = runtime.start(flavor)?;
    let _warm_up = runner.run(workload);
    Ok(runner.run(workload).as_nanos() as f64 / workload.operations() as f64)
}

fn peers(runtimes: &[Runtime]) -> impl Iterator<Item = Runtime> {
    let is_peer = |runtime: &Runtime| !matches!(runtime, Runtime::Flyball | Runtime::TokioAgain);
    runtimes.iter().copied().filter(is_peer)
}

fn ratio_columns(runtimes: &[Runtime]) -> Vec<(Runtime, Runtime)> {
    peers(runtimes)
        .map(|peer| (Runtime::Flyball, peer))
        .chain([(Runtime::TokioAgain, Runtime::Tokio)])
        .filter(|(over, under)| runtimes.contains(over) && runtimes.contains(under))
        .collect()
}

fn targets(rows: &[Row], runtimes: &[Runtime]) -> Vec<Target> {
    let headline = || rows.iter().filter(|row| Workload::HEADLINE.contains(&row.workload));
    let over_tokio = |runtime| {
        headline().filter_map(move |row| Some((row, row.nanos.ratio(runtime, Runtime::Tokio)?)))
    };
    let mean = |runtime| geometric_mean(&Vec::from_iter(over_tokio(runtime).map(|pair| pair.1)));

    let mut targets = Vec::new();
    let what = format!(
        "flyball / tokio, geometric mean of {} rows from spawn to timeout (noise: {})",
        headline().count(),
        figure(mean(Runtime::TokioAgain)),
    );
    targets.extend(Target::new(what, mean(Runtime::Flyball), MEAN_OVER_TOKIO));
    if let Some((row, ratio)) = over_tokio(Runtime::Flyball).max_by(|a, b| a.1.total_cmp(&b.1)) {
        let what = format!("the worst of those rows: {}, {}", row.workload, row.flavor);
        targets.extend(Target::new(what, Some(ratio), WORST_OVER_TOKIO));
    }
    for row in rows {
        let covered = matches!(row.workload, Workload::Spawn | Workload::Yield);
        let fastest = peers(runtimes)
            .filter_map(|peer| Some((peer, row.nanos.ratio(Runtime::Flyball, peer)?)))
            .max_by(|a, b| a.1.total_cmp(&b.1));
        if let Some((peer, ratio)) = fastest
            && covered
            && row.flavor == Flavor::CurrentThread
        {
            let workload = row.workload;
            let what = format!("{workload} on one thread: flyball / the fastest peer, {peer}");
            targets.extend(Target::new(what, Some(ratio), OVER_FASTEST_PEER));
        }
    }
    targets
}
