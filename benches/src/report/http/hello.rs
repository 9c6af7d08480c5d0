//! The throughput of a server that does nothing else.

use std::time::Duration;

use anyhow::Result;
use flyball_benches::Runtime;

use super::{Load, Rig, Servers, Setup};
use crate::Selection;
use crate::markdown::{figure, print_header, print_row};
use crate::samples::{Distribution, Samples};

const PAIRS: usize = 21;
const TRIAL: Duration = Duration::from_millis(250);
/// With many the server is never idle. With one it goes to sleep after every request.
const CONNECTIONS: [usize; 2] = [64, 1];

pub fn report(selection: &Selection, servers: &Servers) -> Result<()> {
    let runtimes = selection.flyball_and_tokio()?;
    let rig = Rig::new(servers.programs(&runtimes)?)?;
    let columns = [
        "connections",
        "runtime",
        "requests a second",
        "over tokio's",
        "median, µs",
        "p99, µs",
        "p99 over tokio's",
        "generator busy, %",
    ];
    print_header("axum hello, closed loop", columns);
    for connections in CONNECTIONS {
        let load = Load::closed(connections);
        let trials = Samples::take(&runtimes, selection.pairs_or(PAIRS), |runtime| {
            Ok(rig.trial(runtime, Setup::default(), load, TRIAL)?.load)
        })?;
        let latency = |statistic: fn(&Distribution) -> f64| {
            trials.map(|trial| statistic(&trial.latencies_in_micros.iter().copied().collect()))
        };
        let rate = trials.map(|trial| trial.requests_a_second);
        let (median, p99) = (latency(Distribution::median), latency(Distribution::p99));
        let busy = trials.map(|trial| trial.generator_busy * 100.0);
        for &runtime in &runtimes {
            print_row(&[
                connections.to_string(),
                runtime.to_string(),
                figure(rate.median(runtime)),
                figure(rate.ratio(runtime, Runtime::Tokio)),
                figure(median.median(runtime)),
                figure(p99.median(runtime)),
                figure(p99.ratio(runtime, Runtime::Tokio)),
                figure(busy.median(runtime)),
            ]);
        }
    }
    Ok(())
}
