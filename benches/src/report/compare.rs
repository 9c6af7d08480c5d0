//! The comparison table: Flyball's time over each peer's.

use anyhow::{Result, ensure};
use flyball_benches::{Flavor, Runtime, Workload};

use crate::markdown::{figure, print_header, print_row};
use crate::samples::{Samples, geometric_mean};
use crate::{Selection, chosen};

const PAIRS: usize = 31;

struct Row {
    workload: Workload,
    nanos: Samples<Runtime>,
}

pub fn report(selection: &Selection, workloads: &[Workload]) -> Result<()> {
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
            rows.push(Row { workload, nanos });
        }
    }
    ensure!(
        !rows.is_empty(),
        "no chosen executor runs these workloads on these flavors"
    );
    print_means(&rows);
    Ok(())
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

fn print_means(rows: &[Row]) {
    let over_tokio = |runtime| {
        let headline = (rows.iter()).filter(|row| Workload::HEADLINE.contains(&row.workload));
        Vec::from_iter(headline.filter_map(|row| row.nanos.ratio(runtime, Runtime::Tokio)))
    };
    let ratios = over_tokio(Runtime::Flyball);
    if ratios.len() > 1 {
        println!(
            "\nThe geometric mean of flyball / tokio in the {} rows from spawn to timeout is {} (noise: {}).",
            ratios.len(),
            figure(geometric_mean(&ratios)),
            figure(geometric_mean(&over_tokio(Runtime::TokioAgain))),
        );
    }
}
