//! How a round's cost depends on the tasks that it polls, and on those that it does not.

use anyhow::Result;
use flyball_benches::{ROUND_SIZES, Rounds};

use crate::Selection;
use crate::markdown::{figure, print_header, print_row};
use crate::samples::Samples;

const PAIRS: usize = 11;
const SLEEPERS: u32 = 1_000_000;
const POLLS_A_TURN: u32 = 50_000;
/// From this size on, a round's fixed cost is too small to hide growth.
const REFERENCE_SIZE: u32 = 1_000;

#[derive(Clone, Copy, PartialEq)]
enum Entrant {
    Alone,
    AloneAgain,
    WithSleepers,
    /// A round of `REFERENCE_SIZE` tasks.
    Reference,
}

pub fn report(selection: &Selection) -> Result<()> {
    use Entrant::{Alone, AloneAgain, Reference, WithSleepers};

    let columns = [
        "runnable tasks",
        "polls a round",
        "a round, ns",
        "for each poll, ns",
        "over a poll among 1,000",
        "with a million sleepers / without",
        "noise: without / without",
    ];
    print_header("A round on the virtual clock", columns);
    let reference = Rounds::start(REFERENCE_SIZE, 0)?;
    for tasks in ROUND_SIZES {
        let [alone, again, sleepers] = [0, 0, SLEEPERS].map(|count| Rounds::start(tasks, count));
        let (alone, again, sleepers) = (alone?, again?, sleepers?);
        let entrants = [Alone, AloneAgain, WithSleepers, Reference];
        let costs = Samples::take(&entrants, selection.pairs_or(PAIRS), |entrant| {
            Ok(match entrant {
                Alone => alone.run(POLLS_A_TURN / tasks),
                AloneAgain => again.run(POLLS_A_TURN / tasks),
                WithSleepers => sleepers.run(POLLS_A_TURN / tasks),
                Reference => reference.run(POLLS_A_TURN / REFERENCE_SIZE),
            })
        })?;
        let per_poll = costs.map(|cost| cost.nanos / cost.polls);
        print_row(&[
            tasks.to_string(),
            figure(costs.map(|cost| cost.polls).median(Alone)),
            figure(costs.map(|cost| cost.nanos).median(Alone)),
            figure(per_poll.median(Alone)),
            figure(per_poll.ratio(Alone, Reference)),
            figure(per_poll.ratio(WithSleepers, Alone)),
            figure(per_poll.ratio(AloneAgain, Alone)),
        ]);
    }
    Ok(())
}
