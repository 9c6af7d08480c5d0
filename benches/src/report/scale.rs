//! The cost of a poll among very many tasks or groups.

use anyhow::Result;
use flyball_benches::{Crowd, Groups, Runtime};

use crate::Selection;
use crate::markdown::{figure, print_header, print_row};
use crate::samples::Samples;

const PAIRS: usize = 5;
const CROWDS: [(&str, usize, Option<Groups>); 6] = [
    ("100,000 tasks", 100_000, None),
    ("64 tasks in 8 groups", 64, Some(&[8])),
    ("the same, on three levels", 64, Some(&[2, 2, 2])),
    ("1,000 tasks in 1,000 groups", 1_000, Some(&[1_000])),
    ("the same, on three levels", 1_000, Some(&[10, 10, 10])),
    ("100,000 tasks in 1,000 groups", 100_000, Some(&[1_000])),
];

pub fn report(selection: &Selection) -> Result<()> {
    let runtimes = selection.flyball_and_tokio()?;
    let columns = [
        "runnable",
        "flavor",
        "flyball, ns",
        "tokio, ns",
        "flyball / tokio",
        "noise: tokio / tokio",
        "flyball reached, %",
        "tokio reached, %",
    ];
    print_header("A poll in a crowd", columns);
    for (name, tasks, groups) in CROWDS {
        for flavor in selection.flavors() {
            let polls = Samples::take(&runtimes, selection.pairs_or(PAIRS), |runtime| {
                Ok(runtime.start_probes(flavor)?.watch(Crowd { tasks, groups }))
            })?;
            let nanos = polls.map(|polls| polls.nanos_each);
            let reached = polls.map(|polls| polls.reached * 100.0);
            let ratio = nanos.ratio(Runtime::Flyball, Runtime::Tokio);
            print_row(&[
                name.to_owned(),
                flavor.to_string(),
                figure(nanos.median(Runtime::Flyball)),
                figure(nanos.median(Runtime::Tokio)),
                figure(ratio),
                figure(nanos.ratio(Runtime::TokioAgain, Runtime::Tokio)),
                figure(reached.median(Runtime::Flyball)),
                figure(reached.median(Runtime::Tokio)),
            ]);
        }
    }
    Ok(())
}
