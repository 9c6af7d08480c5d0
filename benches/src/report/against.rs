//! This build's costs over another build's. Each runs as a process, and is read by its tables, so
//! the other may be of any version.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use flyball_benches::{Runtime, Workload};

use crate::markdown::{self, figure, print_header, print_row};
use crate::samples::{Samples, geometric_mean};
use crate::{Selection, chosen};

/// For rows that take milliseconds. A process reports the median of three, so that its cold start
/// does not count.
const MANY_TURNS: Turns = Turns {
    processes: 41,
    in_each: 3,
};
/// For rows that take seconds to set up.
const FEW_TURNS: Turns = Turns {
    processes: 5,
    in_each: 1,
};
/// What marks a column's heading as a cost.
const UNITS: [&str; 3] = [", ns", ", µs", " bytes "];

#[derive(clap::Args)]
pub struct Options {
    /// Another build of this program.
    other: PathBuf,
    /// The command whose rows are compared.
    #[arg(default_value = "compare")]
    rows: Rows,
    /// Only these workloads of `compare`.
    #[arg(short, long, value_delimiter = ',')]
    workload: Vec<Workload>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Rows {
    Compare,
    Sleep,
    Memory,
    Scale,
    Round,
}

struct Turns {
    processes: usize,
    in_each: usize,
}

impl Rows {
    fn turns(self) -> Turns {
        match self {
            Self::Compare | Self::Sleep => MANY_TURNS,
            Self::Memory | Self::Scale | Self::Round => FEW_TURNS,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Build {
    This,
    Other,
    OtherAgain,
}

/// One cell of a table, named by its row and column.
#[derive(Debug, PartialEq)]
struct Cost {
    name: String,
    value: f64,
}

pub fn report(selection: &Selection, options: &Options) -> Result<()> {
    use Build::{Other, OtherAgain, This};

    ensure!(
        options.workload.is_empty() || options.rows == Rows::Compare,
        "only `compare` has workloads"
    );
    let turns = selection.pairs_or(options.rows.turns().processes);
    let this = std::env::current_exe()?;
    let columns = [
        "cost",
        "this build",
        "the other",
        "this / other",
        "noise: other / other",
    ];
    print_header(&format!("Against {}", options.other.display()), columns);
    let (mut ratios, mut noise) = (Vec::new(), Vec::new());
    for command in commands(selection, options) {
        // This run is not counted. It brings the program into memory, and names the costs.
        let names = Vec::from_iter(run(&this, &command)?.into_iter().map(|cost| cost.name));
        let builds = [This, Other, OtherAgain];
        let runs = Samples::take(&builds, turns, |build| {
            let program = if build == This { &this } else { &options.other };
            values(&run(program, &command)?, &names)
                .with_context(|| format!("reading `{} {command}`", program.display()))
        })?;
        for (index, name) in names.into_iter().enumerate() {
            let costs = runs.map(|values| values[index]);
            let (ratio, again) = (costs.ratio(This, Other), costs.ratio(OtherAgain, Other));
            let figures = [costs.median(This), costs.median(Other), ratio, again].map(figure);
            print_row(&Vec::from_iter([name].into_iter().chain(figures)));
            ratios.extend(ratio);
            noise.extend(again);
        }
    }
    if ratios.len() > 1 {
        println!(
            "\nThe geometric mean of this / other in these {} costs is {} (noise: {}).",
            ratios.len(),
            figure(geometric_mean(&ratios)),
            figure(geometric_mean(&noise)),
        );
    }
    Ok(())
}

/// As few rows in each command as its filters allow, so that a pair is close in time.
fn commands(selection: &Selection, options: &Options) -> Vec<String> {
    let runtimes = match &selection.runtime[..] {
        [] => &[Runtime::Flyball],
        named => named,
    };
    let runtimes = Vec::from_iter(runtimes.iter().map(Runtime::to_string)).join(",");
    let turns = options.rows.turns().in_each;
    let by_flavor = |command: &str| {
        let with = |flavor| format!("{command} -f {flavor} -r {runtimes} -p {turns}");
        Vec::from_iter(selection.flavors().into_iter().map(with))
    };
    match options.rows {
        Rows::Compare => chosen(&options.workload)
            .into_iter()
            .flat_map(|workload| by_flavor(&format!("compare -w {workload}")))
            .collect(),
        Rows::Sleep => by_flavor("sleep"),
        Rows::Memory => by_flavor("memory"),
        Rows::Scale => by_flavor("scale"),
        Rows::Round => vec![format!("round -p {turns}")],
    }
}

fn run(program: &Path, command: &str) -> Result<Vec<Cost>> {
    let line = format!("`{} {command}`", program.display());
    let output = Command::new(program)
        .args(command.split(' '))
        .stderr(Stdio::inherit())
        .output()
        .with_context(|| format!("running {line}"))?;
    ensure!(output.status.success(), "{line}: {}", output.status);
    let costs = costs(&String::from_utf8_lossy(&output.stdout));
    ensure!(!costs.is_empty(), "{line} printed no costs");
    Ok(costs)
}

/// The costs in the first table. A row is known by its first cell and its words.
fn costs(output: &str) -> Vec<Cost> {
    let (columns, rows) = markdown::first_table(output);
    let mut costs = Vec::new();
    for row in rows {
        let is_word = |cell: &&&str| cell.contains(char::is_alphabetic);
        let labels = row.iter().take(1).chain(row.iter().skip(1).filter(is_word));
        let label = Vec::from_iter(labels.copied()).join(", ");
        for (column, cell) in columns.iter().zip(&row) {
            if UNITS.iter().any(|unit| column.contains(unit))
                && let Ok(value) = cell.parse()
            {
                let name = format!("{label}: {column}");
                costs.push(Cost { name, value });
            }
        }
    }
    costs
}

fn values(costs: &[Cost], names: &[String]) -> Result<Vec<f64>> {
    let value = |name: &String| {
        let cost = costs.iter().find(|cost| cost.name == *name);
        Ok(cost.with_context(|| format!("it has no \"{name}\""))?.value)
    };
    names.iter().map(value).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const OUTPUT: &str = "
### A poll in a crowd

| runnable | flavor | flyball, ns | tokio, ns | flyball reached, % |
|---|---|---|---|---|
| 1000 | one-worker | 44.2 | – | 99.7 |
| 10 tasks | two-workers | 107 | – | 100 |

### Another table

| workload | flyball, ns |
|---|---|
| yield | 60.2 |
";

    #[test]
    fn only_the_measured_costs_of_the_first_table_are_read() {
        let expected = [
            ("1000, one-worker: flyball, ns", 44.2),
            ("10 tasks, two-workers: flyball, ns", 107.0),
        ];
        let cost = |(name, value): (&str, f64)| Cost {
            name: name.to_owned(),
            value,
        };
        assert_eq!(costs(OUTPUT), expected.map(cost));
    }

    #[test]
    fn costs_are_paired_by_name_and_a_missing_one_is_an_error() {
        let costs = costs(OUTPUT);
        let reversed = Vec::from_iter(costs.iter().rev().map(|cost| cost.name.clone()));
        assert_eq!(values(&costs, &reversed).unwrap(), [107.0, 44.2]);
        let error = values(&costs, &["yield".to_owned()]).unwrap_err();
        assert_eq!(error.to_string(), "it has no \"yield\"");
    }
}
