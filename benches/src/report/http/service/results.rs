//! The service's figures, as a table and a plot.

use anyhow::Result;

use super::cases::Column::{self, Flyball, Split, Tokio};
use super::cases::{Core, Shape};
use crate::chosen;
use crate::http::load::OPEN_RATE;
use crate::http::{Trial, plot};
use crate::markdown::{figure, print_header, print_row};
use crate::samples::{Distribution, Samples};

/// The split server's p99 over its median is about 2 on a quiet machine. Once other programs take a
/// hundredth of the two cores, they set that p99, and a ratio to it flatters Flyball.
const WIDEST_QUIET_TAIL: f64 = 5.0;

type Trials = Samples<Column, Trial>;
type Statistic = fn(&Distribution) -> f64;

/// A figure of the light requests, turn by turn. Were the turns pooled, one stall of the machine
/// would set the p99, and in a peer's turn it would flatter Flyball.
fn light(trials: &Trials, statistic: Statistic) -> Samples<Column> {
    trials.map(|trial| statistic(&trial.load.latencies_in_micros.iter().copied().collect()))
}

fn call_median(trials: &Trials, column: Column) -> Option<f64> {
    let calls = trials.pooled(column, |trial| &trial.load.calls_in_micros)?;
    (calls.count() > 0).then(|| calls.median())
}

fn percent_of_core(trials: &Trials) -> Samples<Column> {
    trials.map(|trial| trial.heavy_share * 100.0)
}

/// One column's figures over its peers'.
struct Ratios {
    median: Option<f64>,
    p99: Option<f64>,
    work: Option<f64>,
    call: Option<f64>,
}

pub struct Results {
    core: Core,
    shapes: Vec<(Shape, Trials)>,
}

impl Results {
    /// Prints the table's head.
    pub fn start(core: Core) -> Self {
        let title = match core {
            Core::Own => "A service on one core",
            Core::Shared => "A service that shares its core with a busy process",
            Core::Quota => "A service under a quota of half a core",
        };
        let columns = [
            "heavy work",
            "served by",
            "light median, µs",
            "light p95, µs",
            "light p99, µs",
            "worst turn's p99, µs",
            "heavy work, % of the core",
            "heavy median, ms",
            "median / split",
            "p99 / split",
            "work / split",
            "heavy median / tokio",
            "periods throttled, %",
            "stolen in a turn, ms",
        ];
        print_header(title, columns);
        Self {
            core,
            shapes: Vec::new(),
        }
    }

    /// Prints a shape's rows.
    pub fn add(&mut self, shape: Shape, trials: Trials) {
        let median = light(&trials, Distribution::median);
        let p95 = light(&trials, |latencies| latencies.quantile(0.95));
        let p99 = light(&trials, Distribution::p99);
        let stolen = trials.map(|trial| trial.stolen.as_secs_f64() * 1e3);
        for column in chosen::<Column>(&[]) {
            let Some(turns) = p99.of(column) else {
                continue;
            };
            let ratios = self.ratios(shape, &trials, column);
            print_row(&[
                shape.name().to_owned(),
                column.name().to_owned(),
                figure(median.median(column)),
                figure(p95.median(column)),
                figure(p99.median(column)),
                figure(turns.iter().copied().reduce(f64::max)),
                figure(percent_of_core(&trials).median(column)),
                figure(call_median(&trials, column).map(|micros| micros / 1e3)),
                figure(ratios.median),
                figure(ratios.p99),
                figure(ratios.work),
                figure(ratios.call),
                figure(trials.map(|trial| trial.throttled * 100.0).median(column)),
                figure(stolen.median(column)),
            ]);
        }
        self.shapes.push((shape, trials));
    }

    fn ratios(&self, shape: Shape, trials: &Trials, column: Column) -> Ratios {
        let latency = |statistic: Statistic| {
            Some(
                light(trials, statistic).median(column)?
                    / self.reference(shape, trials, statistic)?,
            )
        };
        let calls = call_median(trials, column).zip(call_median(trials, Tokio));
        Ratios {
            median: latency(Distribution::median),
            p99: latency(Distribution::p99),
            work: percent_of_core(trials).ratio(column, Split),
            call: calls.map(|(own, tokio)| own / tokio),
        }
    }

    /// The split server's light latency. Niceness does little against a crowd of blocking threads,
    /// so that shape is held to the median of the others.
    fn reference(&self, shape: Shape, trials: &Trials, statistic: Statistic) -> Option<f64> {
        let of = |trials| light(trials, statistic).median(Split);
        if shape != Shape::Blocking {
            return of(trials);
        }
        let others = self.shapes.iter().filter(|(other, _)| *other != shape);
        let others: Distribution = others.filter_map(|(_, trials)| of(trials)).collect();
        (others.count() > 0).then(|| others.median())
    }

    pub fn warn_of_noise(&self) {
        if let Some(tail) = (self.widest_split_tail()).filter(|&tail| tail > WIDEST_QUIET_TAIL) {
            println!(
                "\nThe machine was not quiet: split's p99 was up to {} times its median. \
                 So p99 / split flatters Flyball: read the p95 and Flyball's own p99.",
                figure(tail)
            );
        }
    }

    /// The split server's p99 over its median, where only the machine can part them.
    fn widest_split_tail(&self) -> Option<f64> {
        let tail = |(shape, trials): &(Shape, Trials)| {
            let of = |statistic| light(trials, statistic).median(Split);
            let tail = of(Distribution::p99)? / of(Distribution::median)?;
            (self.core == Core::Own && *shape != Shape::Blocking).then_some(tail)
        };
        self.shapes.iter().filter_map(tail).reduce(f64::max)
    }

    pub fn plot(&self) -> Result<String> {
        let (columns, names): (Vec<_>, Vec<_>) = [
            (Flyball, "Flyball"),
            (Tokio, "tokio"),
            (Split, "tokio, heavy work moved by hand to nice 19"),
        ]
        .into_iter()
        .unzip();
        let span = |trials, column| {
            let end = |statistic| light(trials, statistic).median(column);
            Some(end(Distribution::median)?..end(Distribution::p99)?)
        };
        let rows = self.shapes.iter().map(|(shape, trials)| plot::Row {
            name: shape.name(),
            micros: columns.iter().map(|&column| span(trials, column)).collect(),
        });
        let title = format!(
            "An axum server on one core: {OPEN_RATE} light requests a second, beside heavy work"
        );
        plot::spans(&title, &names, &Vec::from_iter(rows))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::http::Measured;

    fn trial(latencies_in_micros: Vec<f64>, call: f64, heavy_share: f64) -> Trial {
        let load = Measured {
            latencies_in_micros,
            calls_in_micros: vec![call],
            ..Measured::default()
        };
        Trial {
            load,
            heavy_share,
            throttled: 0.0,
            stolen: Duration::ZERO,
        }
    }

    /// Flyball's light requests take 60 µs and its calls 50 ms, and tokio's calls 40 ms.
    fn trials(split_micros: f64) -> Trials {
        let trials = Samples::take(&[Flyball, Tokio, Split], 1, |column| {
            let (light, call, heavy_share) = match column {
                Flyball => (60.0, 50e3, 0.25),
                Tokio => (9e3, 40e3, 1.0),
                _ => (split_micros, 80e3, 0.5),
            };
            Ok(trial(vec![light], call, heavy_share))
        });
        trials.unwrap()
    }

    #[test]
    fn each_ratio_has_its_own_peer() {
        let ratios = Results::start(Core::Own).ratios(Shape::Handler, &trials(30.0), Flyball);
        assert_eq!(
            [ratios.median, ratios.p99, ratios.work, ratios.call],
            [2.0, 2.0, 0.5, 1.25].map(Some)
        );
    }

    #[test]
    fn blocking_jobs_are_held_to_the_split_servers_latency_in_the_other_shapes() {
        let mut results = Results::start(Core::Own);
        let ratio = |results: &Results| {
            results
                .ratios(Shape::Blocking, &trials(2e3), Flyball)
                .median
        };
        results.add(Shape::Blocking, trials(2e3));
        assert_eq!(ratio(&results), None);
        results.add(Shape::Handler, trials(20.0));
        results.add(Shape::FanOut, trials(40.0));
        assert_eq!(ratio(&results), Some(2.0));
    }

    #[test]
    fn the_machines_noise_is_the_split_servers_widest_tail_outside_blocking_jobs() {
        let mut results = Results::start(Core::Own);
        for (shape, slowest) in [
            (Shape::Handler, 900.0),
            (Shape::FanOut, 60.0),
            (Shape::Blocking, 9e3),
        ] {
            let trial = |_| Ok(trial(vec![30.0, 30.0, slowest], 40e3, 1.0));
            results.add(shape, Samples::take(&[Split], 1, trial).unwrap());
        }
        assert_eq!(results.widest_split_tail(), Some(30.0));
    }
}
