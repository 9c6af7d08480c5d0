//! How late a short sleep ends on an idle runtime.

use std::time::Duration;

use anyhow::{Context, Result};

use crate::Selection;
use crate::markdown::{figure, print_header, print_row};
use crate::samples::Samples;

const SLEEP: Duration = Duration::from_micros(300);
const PAIRS: usize = 15;
const SLEEPS_A_TURN: usize = 50;

pub fn report(selection: &Selection) -> Result<()> {
    let runtimes = selection.flyball_and_tokio()?;
    let columns = ["flavor", "runtime", "median, µs", "p99, µs"];
    print_header(&format!("Lateness of a {SLEEP:?} sleep"), columns);
    for flavor in selection.flavors() {
        let samples = Samples::take(&runtimes, selection.pairs_or(PAIRS), |runtime| {
            let taken = runtime.start_probes(flavor)?.sleeps(SLEEP, SLEEPS_A_TURN);
            let late = |taken: Duration| Some(taken.checked_sub(SLEEP)?.as_secs_f64() * 1e6);
            let lateness: Option<Vec<_>> = taken.into_iter().map(late).collect();
            lateness.with_context(|| format!("a sleep on {runtime} ended early"))
        })?;
        let lateness = |runtime| samples.pooled(runtime, Vec::as_slice);
        let median = |runtime| lateness(runtime).map(|all| all.median());
        for &runtime in &runtimes {
            print_row(&[
                flavor.to_string(),
                runtime.to_string(),
                figure(median(runtime)),
                figure(lateness(runtime).map(|all| all.p99())),
            ]);
        }
    }
    Ok(())
}
