//! Whether a user's task set holds, and how much more load it would take.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, value_parser};

use super::breakdown::{self, DEFAULT_TRIES, Method};
use super::detail;
use crate::Result;
use crate::report::{Cell, Record, Report};
use crate::run::{self, Clock, SCHEDULER_HELP, Scheduler};
use crate::search::Strategy;
use crate::workload::{Task, TaskSet, task_file, units};

/// The search divides the range of loads that is left into this many steps.
const STEPS: u32 = 255;

/// Long enough for the regulators to settle.
const SHORTEST_WINDOW: Duration = Duration::from_secs(1);

/// Near 100% load, the first busy period may never end.
const LONGEST_BUSY_PERIOD: Duration = Duration::from_secs(10);

#[derive(Args)]
pub struct Options {
    /// The task set, in TOML: `version = 1`, then a `[[task]]` table for each
    /// task, such as `period = "10 ms"` and `work = "2 ms"`
    file: PathBuf,
    #[arg(long, default_value = "flyball", help = SCHEDULER_HELP)]
    scheduler: Scheduler,
    /// The clock to run on
    #[arg(long, default_value = "virtual")]
    clock: Clock,
    /// How long one try lasts (by default, long enough for the worst case)
    #[arg(long, value_parser = units::duration)]
    duration: Option<Duration>,
    /// How many tries a step gets on the real clock
    #[arg(long, default_value_t = DEFAULT_TRIES, value_parser = value_parser!(u32).range(1..))]
    tries: u32,
}

/// Gives the report, and whether the set holds as written.
pub fn run(options: &Options) -> Result<(Report, bool)> {
    let &Options {
        scheduler,
        clock,
        tries,
        ..
    } = options;
    let set = task_file::read(&options.file)?;
    let window = |set: &TaskSet| options.duration.unwrap_or_else(|| default_window(set));
    let most = largest_factor(&set);
    let heaviest = scaled(&set, most);
    run::check_size(&heaviest, window(&heaviest))?;
    clock.announce();

    // Flyball refuses a set over 100%, and a short run of one could miss nothing.
    let method = Method {
        scheduler,
        clock,
        tries,
    };
    let written = set
        .fits()
        .then(|| method.attempt(&set, window(&set)))
        .transpose()?;
    let holds = written
        .as_ref()
        .is_some_and(|attempt| attempt.outcome.held());

    let (low, high) = if holds {
        (1.0, most.max(1.0))
    } else {
        (0.0, most.min(1.0))
    };
    let factor = |step: u32| low + (high - low) * f64::from(step + 1) / f64::from(STEPS);
    let found = method.breakdown("scaled work", Strategy::Bisect, STEPS - 1, |step| {
        let set = scaled(&set, factor(step));
        let window = window(&set);
        (set, window)
    })?;
    let best = found
        .last_held
        .as_ref()
        .map(|&(step, _)| factor(step))
        .or(holds.then_some(1.0));

    let mut sections = Vec::new();
    if let Some(attempt) = &written {
        let facts = Record::default().with("tries", attempt.tries);
        let mut section = detail::section("As written".to_owned(), facts, &attempt.outcome);
        section.figures = detail::figures(&attempt.outcome);
        sections.push(section);
    }
    sections.extend(found.into_sections(&Record::default()));
    let report = Report {
        title: format!("Task set {}", options.file.display()),
        facts: Record::default()
            .with("scheduler", scheduler.to_string())
            .with("clock", clock.name())
            .with("try ms", Cell::Count(window(&set).as_millis() as i64))
            .with("holds", holds)
            .with("load %", Cell::percent(set.load()))
            .with(
                "breakdown load %",
                best.map(|best| Cell::percent(set.load() * best)),
            )
            .with("headroom %", best.map(|best| Cell::percent(best - 1.0))),
        notes: vec![breakdown::rule(clock, tries), verdict(&set, holds, best)],
        results: match &written {
            Some(attempt) => detail::task_rows(&attempt.outcome),
            None => set.tasks.iter().map(detail::demand).collect(),
        },
        overview: None,
        sections,
    };
    Ok((report, holds))
}

fn verdict(set: &TaskSet, holds: bool, best: Option<f64>) -> String {
    let load = set.load() * 100.0;
    let opening = match (holds, set.fits()) {
        (true, _) => format!("The set holds at a load of {load:.1}%."),
        (false, true) => format!("The set does not hold at a load of {load:.1}%."),
        (false, false) => {
            format!("The set does not hold: its load of {load:.1}% is more than one CPU.")
        }
    };
    let Some(best) = best else {
        return format!("{opening} No smaller load that was tried holds either.");
    };
    let (change, direction) = (
        (best - 1.0).abs() * 100.0,
        if holds { "more" } else { "less" },
    );
    format!(
        "{opening} It would hold with {change:.1}% {direction} work in every job, a load of {:.1}%.",
        load * best
    )
}

/// How far the work can grow before the CPU or some deadline is full.
fn largest_factor(set: &TaskSet) -> f64 {
    let to_deadlines = set
        .tasks
        .iter()
        .map(|task| task.deadline.div_duration_f64(task.work));
    to_deadlines.fold(set.load().recip(), f64::min)
}

fn scaled(set: &TaskSet, factor: f64) -> TaskSet {
    let tasks = set.tasks.iter().map(|task| Task {
        // Rounded down, so that the largest factor still fits.
        work: Duration::from_nanos(((task.work.as_nanos() as f64 * factor) as u64).max(1)),
        ..task.clone()
    });
    TaskSet::periodic(tasks.collect())
}

/// All tasks start together, so the worst case under EDF comes before the CPU
/// first falls idle. The window covers that, and two jobs of every task.
fn default_window(set: &TaskSet) -> Duration {
    let released_before = |time| {
        set.tasks
            .iter()
            .map(|task| task.work * task.releases_before(time))
            .sum()
    };
    let mut busy = Duration::from_nanos(1);
    while busy < LONGEST_BUSY_PERIOD && released_before(busy) > busy {
        // At least a thousandth longer each time, so that the loop is short.
        busy = Duration::max(released_before(busy), busy + busy / 1_000);
    }
    busy.min(LONGEST_BUSY_PERIOD)
        .max(SHORTEST_WINDOW)
        .max(2 * set.longest_period())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_covers_the_first_busy_period() {
        let ms = Duration::from_millis;
        let set = |work| {
            TaskSet::periodic(vec![
                Task::new("a", ms(500), ms(work)),
                Task::new("b", ms(700), ms(350)),
            ])
        };
        assert_eq!(default_window(&set(10)), ms(1_400));
        assert_eq!(default_window(&set(250)), ms(3_500));
        assert_eq!(default_window(&set(300)), LONGEST_BUSY_PERIOD);
    }
}
