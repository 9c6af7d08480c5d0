//! The command line.

use std::path::{Path, PathBuf};

use clap::{Args, Parser, Subcommand};

use crate::Result;
use crate::commands::{cost, overload, own_set, paper, response, series};

/// The Hartstone real-time benchmark, as periodic futures.
///
/// With no command it runs `series`: PH tests I to IV on the real clock, under
/// flyball, plain tokio and a bare EDF loop.
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true)]
pub struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    series: series::Options,
    #[command(flatten)]
    output: Output,
}

impl Cli {
    pub fn into_parts(self) -> (Command, Output) {
        (
            self.command.unwrap_or(Command::Series(self.series)),
            self.output,
        )
    }
}

#[derive(Subcommand)]
pub enum Command {
    /// Add load step by step until a deadline is missed (the default)
    Series(series::Options),
    /// Reproduce the paper's results table on the virtual clock
    Paper(paper::Options),
    /// Count each task's misses while one task overruns
    Overload(overload::Options),
    /// Compare the regulators' step responses with the linear model
    Response(response::Options),
    /// Measure the cost of a round against the number of tasks
    Cost(cost::Options),
    /// Say whether your own task set holds, and how much more load it would take
    Run(own_set::Options),
}

#[derive(Args)]
#[command(next_help_heading = "Output")]
pub struct Output {
    /// Also print the table of every run
    #[arg(long, global = true, conflicts_with_all = ["json", "csv"])]
    pub tables: bool,
    /// Print the results and every run's table as JSON
    #[arg(long, global = true, conflicts_with = "csv")]
    pub json: bool,
    /// Print the results as CSV
    #[arg(long, global = true)]
    pub csv: bool,
    /// Also write a page with tables, timelines and plots
    #[arg(long, global = true, value_name = "FILE.html")]
    pub report: Option<PathBuf>,
}

impl Output {
    /// Refuses a report's path now, and not after minutes of measuring.
    pub fn check(&self) -> Result<()> {
        let Some(path) = &self.report else {
            return Ok(());
        };
        let extension = path.extension().unwrap_or_default();
        let cause = if !["html", "htm"]
            .iter()
            .any(|html| extension.eq_ignore_ascii_case(html))
        {
            // Or `--report tasks.toml` would overwrite the task file.
            "its name must end in .html"
        } else if !Path::new(".").join(path).parent().is_some_and(Path::is_dir) {
            "its directory does not exist"
        } else {
            return Ok(());
        };
        Err(format!("cannot write the report {}: {cause}", path.display()).into())
    }
}
