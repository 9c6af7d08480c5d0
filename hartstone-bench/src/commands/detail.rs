//! Hartstone's table for one run, and the figures that go with it.

use std::ops::Range;
use std::time::Duration;

use crate::report::figure::{Figure, Lane, Line, Plot, Role, Scale, Timeline};
use crate::report::{Cell, Record, Section};
use crate::run::{Outcome, RoundSample, Slice};
use crate::workload::Task;

// More of any of these would blur on the page and swell the file.
const MAX_SLICES: usize = 1_500;
const MAX_MARKS: usize = 1_500;
const MAX_POINTS: usize = 1_000;
const MAX_LANES: usize = 40;
const MAX_SHARE_LINES: usize = 12;

/// How many points a share's line has for each of its averaging windows.
const POINTS_A_WINDOW: u32 = 10;

pub fn section(title: String, facts: Record, outcome: &Outcome) -> Section {
    let mut facts = facts
        .with("load %", Cell::percent(outcome.set.load()))
        .with("held", outcome.held())
        .with("switches", outcome.switches())
        .with(
            "worst stall ms",
            Cell::milliseconds(outcome.log.worst_stall),
        );
    if outcome.set.background.is_some() {
        facts = facts.and(service(Some(outcome)));
    }
    Section {
        title,
        facts,
        rows: task_rows(outcome),
        figures: Vec::new(),
    }
}

/// The columns that need no run.
pub fn demand(task: &Task) -> Record {
    Record::default()
        .with("task", task.name.as_str())
        .with("Hz", Cell::Number(task.hertz(), 2))
        .with("Kilo-Whets", Cell::Number(task.kilo_whets(), 2))
        .with("KWIPS", Cell::Number(task.kilo_whets() * task.hertz(), 2))
        .with("load %", Cell::percent(task.load()))
}

pub fn task_rows(outcome: &Outcome) -> Vec<Record> {
    let rows = outcome
        .set
        .tasks
        .iter()
        .zip(outcome.tallies())
        .map(|(task, tally)| {
            demand(task)
                .with("met", tally.met)
                .with("missed", tally.missed)
                .with("skipped", tally.skipped)
                .with("mean late ms", Cell::milliseconds(tally.mean_lateness()))
                .with("worst late ms", Cell::milliseconds(tally.worst_lateness))
                .with(
                    "worst response ms",
                    Cell::milliseconds(tally.worst_response),
                )
        });
    rows.collect()
}

/// How the background requests fared.
pub fn service(outcome: Option<&Outcome>) -> Record {
    let service = outcome.and_then(Outcome::service);
    let response = service.and_then(|service| service.mean_response);
    Record::default()
        .with("requests", service.map(|service| service.arrived))
        .with("served", service.map(|service| service.served))
        .with("mean response ms", response.map(Cell::milliseconds))
}

pub fn figures(outcome: &Outcome) -> Vec<Figure> {
    let mut figures = vec![
        Figure::Timeline(timeline(outcome)),
        Figure::Plot(shares(outcome)),
    ];
    figures.extend(outcome.rounds.as_deref().map(round_lengths));
    figures
}

fn ms(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

/// One longest period, or as much of it as can be drawn, around the first miss.
fn timeline_span(outcome: &Outcome) -> Range<Duration> {
    let first_misses =
        (0..outcome.set.tasks.len()).filter_map(|task| outcome.missed_deadlines(task).next());
    let focus = first_misses.min().unwrap_or_default();
    let period = outcome.set.longest_period();
    let slices = &outcome.log.slices;

    let at_focus = slices.partition_point(|slice| slice.end <= focus);
    let earliest = at_focus
        .checked_sub(MAX_SLICES / 2)
        .map(|index| slices[index].start);
    let start = focus
        .saturating_sub(period / 2)
        .max(earliest.unwrap_or_default());
    let at_start = slices.partition_point(|slice| slice.end <= start);
    let latest = slices
        .get(at_start + MAX_SLICES)
        .map_or(Duration::MAX, |slice| slice.end);
    start..latest.min(start + period)
}

fn timeline(outcome: &Outcome) -> Timeline {
    let span = timeline_span(outcome);
    let marks = |times: &mut dyn Iterator<Item = Duration>| {
        let visible = times
            .skip_while(|&time| time < span.start)
            .take_while(|&time| time <= span.end);
        visible.take(MAX_MARKS).map(ms).collect()
    };
    let visible = |slice: &&Slice| slice.end > span.start && slice.start < span.end;
    let slices: Vec<_> = outcome.log.slices.iter().filter(visible).collect();
    let lanes = outcome
        .set
        .names()
        .into_iter()
        .take(MAX_LANES)
        .enumerate()
        .map(|(index, name)| {
            let own = slices.iter().filter(|slice| slice.task == index);
            let (releases, misses) = match outcome.set.tasks.get(index) {
                Some(task) => (
                    marks(&mut (0..).map(|job| task.period * job)),
                    marks(&mut outcome.missed_deadlines(index)),
                ),
                None => (
                    marks(
                        &mut outcome
                            .set
                            .background
                            .iter()
                            .flat_map(|requests| requests.arrivals()),
                    ),
                    Vec::new(),
                ),
            };
            Lane {
                name,
                slices: own.map(|slice| ms(slice.start)..ms(slice.end)).collect(),
                releases,
                misses,
            }
        });
    Timeline {
        lanes: lanes.collect(),
        span: ms(span.start)..ms(span.end),
    }
}

/// A periodic task's share means nothing over less than its period, so each
/// point is an average over the longest one.
fn shares(outcome: &Outcome) -> Plot {
    let average_over = outcome.set.longest_period().min(outcome.window);
    let stride = (average_over / POINTS_A_WINDOW)
        .max(outcome.window / MAX_POINTS as u32)
        .max(Duration::from_nanos(1));
    let ends = (0..)
        .map(|point| average_over + stride * point)
        .take_while(|&end| end <= outcome.window);
    let slices = &outcome.log.slices;
    let share = |task, end: Duration| {
        let start = end - average_over;
        let within = slices[slices.partition_point(|slice| slice.end <= start)..].iter();
        let own = within
            .take_while(|slice| slice.start < end)
            .filter(|slice| slice.task == task);
        let spent: Duration = own
            .map(|slice| slice.end.min(end) - slice.start.max(start))
            .sum();
        100.0 * spent.div_duration_f64(average_over)
    };
    let tasks = outcome.set.tasks.iter().take(MAX_SHARE_LINES).enumerate();
    let lines = tasks.flat_map(|(colour, task)| {
        let measured = ends
            .clone()
            .map(|end| (ms(end), share(colour, end)))
            .collect();
        let declared = [Duration::ZERO, outcome.window].map(|time| (ms(time), 100.0 * task.load()));
        [
            Line {
                label: task.name.clone(),
                role: Role::Measured,
                colour,
                points: measured,
            },
            Line {
                label: String::new(),
                role: Role::SetPoint,
                colour,
                points: declared.to_vec(),
            },
        ]
    });
    Plot {
        title: format!("Shares over the last {average_over:.0?}, and declared loads (dashed)"),
        x_label: "ms",
        y_label: "% of CPU",
        scale: Scale::Linear,
        lines: lines.collect(),
    }
}

fn round_lengths(rounds: &[RoundSample]) -> Figure {
    if rounds.len() < 2 {
        return Figure::Note(
            "There is no τr to plot: jobs that keep to their declared work run on their reservations, \
             outside rounds. The reports of `response`, `overload` and `--series background` show it.",
        );
    }
    let stride = rounds.len().div_ceil(MAX_POINTS);
    let line = |label: &str, role, value: fn(&_) -> Duration| Line {
        label: label.to_owned(),
        role,
        colour: 0,
        points: rounds
            .iter()
            .step_by(stride)
            .map(|round| (ms(round.end), ms(value(round))))
            .collect(),
    };
    Figure::Plot(Plot {
        title: "Round length".to_owned(),
        x_label: "ms",
        y_label: "ms",
        scale: Scale::Linear,
        lines: vec![
            line("τr", Role::Measured, |round| round.length),
            line("τr°", Role::SetPoint, |round| round.set_point),
        ],
    })
}
