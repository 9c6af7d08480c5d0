//! The throughput of a server that does nothing else.

use std::time::Duration;

use anyhow::Result;
use flyball_benches::Runtime;

use super::{Load, Programs, Rig, Setup};
use crate::Selection;
use crate::markdown::{Bound, Target, figure, print_header, print_row};
use crate::samples::{Distribution, Samples};

const PAIRS: usize = 21;
const TRIAL: Duration = Duration::from_millis(250);
const LOAD: Load = Load::closed(64);

pub fn report(selection: &Selection) -> Result<Vec<Target>> {
    let runtimes = selection.flyball_and_tokio()?;
    let rig = Rig::new(Programs::build(&runtimes)?)?;
    let trials = Samples::take(&runtimes, selection.pairs_or(PAIRS), |runtime| {
        Ok(rig.trial(runtime, Setup::default(), LOAD, TRIAL)?.load)
    })?;
    let latency = |statistic: fn(&Distribution) -> f64| {
        trials.map(|trial| statistic(&trial.latencies_in_micros.iter().copied().collect()))
    };
    let rate = trials.map(|trial| trial.requests_a_second);
    let (median, p99) = (latency(Distribution::median), latency(Distribution::p99));
    let busy = trials.map(|trial| trial.generator_busy * 100.0);

    let title = format!("axum hello, closed loop, {} connections", LOAD.connections);
    let columns = [
        "runtime",
        "requests a second",
        "over tokio's",
        "median, µs",
        "p99, µs",
        "p99 over tokio's",
        "generator busy, %",
    ];
    print_header(&title, columns);
    for runtime in runtimes {
        print_row(&[
            runtime.to_string(),
            figure(rate.median(runtime)),
            figure(rate.ratio(runtime, Runtime::Tokio)),
            figure(median.median(runtime)),
            figure(p99.median(runtime)),
            figure(p99.ratio(runtime, Runtime::Tokio)),
            figure(busy.median(runtime)),
        ]);
    }
    let target = |what, samples: &Samples<Runtime>, bound| {
        let ratio = samples.ratio(Runtime::Flyball, Runtime::Tokio);
        Target::new(format!("{title}: {what}, flyball / tokio"), ratio, bound)
    };
    let targets = [
        target("requests a second", &rate, Bound::AtLeast(1.0)),
        target("p99", &p99, Bound::AtMost(1.0)),
    ];
    Ok(targets.into_iter().flatten().collect())
}
