//! One task overruns until the CPU is overloaded. Who pays?

use std::ops::Range;
use std::time::Duration;

use clap::{Args, value_parser};

use super::detail;
use crate::Result;
use crate::report::{Record, Report};
use crate::run::{Clock, SCHEDULER_HELP, Scheduler};
use crate::workload::series::{Series, Test};
use crate::workload::{Overrun, TaskSet};

/// The baseline's five, and a copy of the third.
const TASKS: usize = 6;

/// One longest period of calm, two of overload and one to recover.
const WINDOW: Duration = Duration::from_secs(2);
const OVERLOAD: Range<Duration> = Duration::from_millis(500)..Duration::from_millis(1_500);

/// Takes one task from 8% of the CPU to 80%, and the set from 48% to 120%.
const OVERRUN_FACTOR: u32 = 10;

#[derive(Args)]
pub struct Options {
    #[arg(long, value_delimiter = ',', default_value = "edf,rr-10,tokio,flyball", help = SCHEDULER_HELP)]
    scheduler: Vec<Scheduler>,
    /// The clocks to run on
    #[arg(long, value_delimiter = ',', default_value = "virtual,real")]
    clock: Vec<Clock>,
    /// The tasks that overrun, each in a run of its own
    #[arg(long, value_delimiter = ',', default_value = "1,2,3,4,5,6", value_parser = value_parser!(u8).range(1..=TASKS as i64))]
    overrunner: Vec<u8>,
}

fn task_set(overrunner: usize) -> TaskSet {
    let mut set = Series::Ph.step(Test::IV, 1);
    let task = &mut set.tasks[overrunner];
    task.overrun = Some(Overrun {
        releases: OVERLOAD,
        work: task.work * OVERRUN_FACTOR,
    });
    set
}

pub fn run(options: &Options) -> Result<Report> {
    let (mut results, mut sections) = (Vec::new(), Vec::new());
    for &clock in &options.clock {
        clock.announce();
        for &scheduler in &options.scheduler {
            let labels = Record::default()
                .with("clock", clock.name())
                .with("scheduler", scheduler.to_string());
            let (mut bystanders, mut overrunners) = ([0; TASKS], 0);
            for number in options.overrunner.iter().map(|&number| usize::from(number)) {
                let title = format!(
                    "{scheduler} on the {} clock, task {number} overruns",
                    clock.name()
                );
                eprintln!("{title}");
                let outcome = scheduler.run(&task_set(number - 1), WINDOW, clock)?;
                for (task, tally) in outcome.tallies().enumerate() {
                    let count = if task == number - 1 {
                        &mut overrunners
                    } else {
                        &mut bystanders[task]
                    };
                    *count += tally.missed + tally.skipped;
                }
                let mut section =
                    detail::section(title, labels.clone().with("overrunner", number), &outcome);
                section.figures = detail::figures(&outcome);
                sections.push(section);
            }
            let row = (1..).zip(bystanders).fold(labels, |row, (number, lost)| {
                row.with(format!("task {number}"), lost)
            });
            results.push(
                row.with("well-behaved", bystanders.iter().sum::<u32>())
                    .with("overrunners", overrunners),
            );
        }
    }
    Ok(Report {
        title: "Overload".to_owned(),
        facts: Record::default()
            .with("overrun factor", OVERRUN_FACTOR)
            .with("runs a row", options.overrunner.len()),
        notes: vec![
            format!(
                "Six tasks declare 8% of the CPU each. From {:?} to {:?} of {WINDOW:?}, one takes 80%.",
                OVERLOAD.start, OVERLOAD.end
            ),
            "The harm depends on which task that is, so each has a run, of one try.".to_owned(),
            "A task's cell is the deadlines that it missed or skipped while another task overran."
                .to_owned(),
        ],
        results,
        overview: None,
        sections,
    })
}
