//! The regulators' step responses, measured beside the linear model's.

mod experiment;
mod rig;

use clap::{Args, value_parser};
use flyball::control::{Gains, analysis};

use crate::Result;
use crate::report::figure::{Figure, Line, Plot, Role, Scale};
use crate::report::{Cell, Record, Report, Section};
use crate::run::{self, Clock};
use crate::workload::Yielding;
use experiment::{ROUNDS_BEFORE, Sample, Step, TASKS};

/// A run follows the model if no round's length is further from it than this.
const TOLERANCE: f64 = 0.10;

#[derive(Args)]
#[command(allow_negative_numbers = true)]
pub struct Options {
    /// The clocks to run on
    #[arg(long, value_delimiter = ',', default_value = "virtual,real")]
    clock: Vec<Clock>,
    /// Make each task one endless poll, which only preemption can stop, and use one core
    #[arg(long)]
    no_checkpoints: bool,
    /// How many real-clock runs each round's median is taken from
    #[arg(long, default_value_t = 9, value_parser = value_parser!(u32).range(1..))]
    runs: u32,
    /// The gain of the outer regulator
    #[arg(long, default_value_t = Gains::default().k_rr)]
    k_rr: f64,
    /// The zero of the outer regulator
    #[arg(long, default_value_t = Gains::default().z_rr)]
    z_rr: f64,
    /// The gain of the inner integrators
    #[arg(long, default_value_t = Gains::default().k_pi)]
    k_pi: f64,
}

pub fn run(options: &Options) -> Result<Report> {
    let gains = Gains {
        k_rr: options.k_rr,
        z_rr: options.z_rr,
        k_pi: options.k_pi,
    };
    analysis::check_stability(gains)?;
    let yielding = Yielding::unless(options.no_checkpoints);
    run::prepare(&options.clock, yielding)?;
    let steps = Step::all(yielding);
    let (mut results, mut sections) = (Vec::new(), Vec::new());
    for &clock in &options.clock {
        clock.announce();
        for &step in steps {
            let title = format!("On the {} clock, {}", clock.name(), step.description());
            eprintln!("{title}");
            let count = if clock == Clock::Real {
                options.runs
            } else {
                1
            };
            let runs = (0..count)
                .map(|_| rig::measure(step, gains, clock, yielding))
                .collect::<Result<Vec<_>>>()?;
            let (measured, model) = (median(&runs), step.model(gains));
            let length_error = |run: &[Sample]| worst_error(run, &model, |round| round.length);
            let time_errors =
                (0..TASKS).map(|task| worst_error(&measured, &model, |round| round.times[task]));
            let facts = Record::default()
                .with("clock", clock.name())
                .with("step", step.name())
                .with("peak round us", peak(&measured))
                .with("model peak us", peak(&model))
                .with("round error %", Cell::percent(length_error(&measured)))
                .with(
                    "task error %",
                    Cell::percent(time_errors.fold(0.0, f64::max)),
                )
                .with("runs", count)
                .with(
                    "runs that follow",
                    runs.iter()
                        .filter(|run| length_error(run) <= TOLERANCE)
                        .count(),
                );
            results.push(facts.clone());
            sections.push(Section {
                title,
                facts,
                rows: rows(&measured, &model),
                figures: figures(step, &measured, &model),
            });
        }
    }
    let mut notes: Vec<_> = steps
        .iter()
        .map(|step| format!("{}: {}.", step.name(), step.description()))
        .collect();
    notes.push(
        "An error is the largest in any round, against the model, of the median over the runs."
            .to_owned(),
    );
    notes.push(format!(
        "A single run follows the model if every round's length is within {:.0}% of it.",
        TOLERANCE * 100.0
    ));
    Ok(Report {
        title: "Step responses".to_owned(),
        facts: model_facts(gains).with("checkpoints", !options.no_checkpoints),
        notes,
        results,
        overview: None,
        sections,
    })
}

fn model_facts(gains: Gains) -> Record {
    let poles = analysis::poles(gains).map(|pole| format!("{:.3}{:+.3}i", pole.re, pole.im));
    let response = analysis::step_response(gains);
    Record::default()
        .with("k_rr", Cell::Number(gains.k_rr, 3))
        .with("z_rr", Cell::Number(gains.z_rr, 3))
        .with("k_pi", Cell::Number(gains.k_pi, 3))
        .with("poles", poles.join(" "))
        .with("overshoot %", Cell::percent(response.overshoot))
        .with("settling rounds", response.settling_rounds)
}

/// A stall is a disturbance of its own, which the median leaves out.
fn median(runs: &[Vec<Sample>]) -> Vec<Sample> {
    let rounds = (0..runs[0].len()).map(|round| {
        let middle = |value: &dyn Fn(Sample) -> f64| {
            let mut values: Vec<_> = runs.iter().map(|run| value(run[round])).collect();
            values.sort_by(f64::total_cmp);
            values[values.len() / 2]
        };
        Sample {
            length: middle(&|sample| sample.length),
            times: std::array::from_fn(|task| middle(&|sample| sample.times[task])),
        }
    });
    rounds.collect()
}

fn worst_error(measured: &[Sample], model: &[Sample], value: impl Fn(&Sample) -> f64) -> f64 {
    let errors = measured
        .iter()
        .zip(model)
        .map(|(measured, model)| (value(measured) / value(model) - 1.0).abs());
    errors.fold(0.0, f64::max)
}

fn peak(rounds: &[Sample]) -> Cell {
    Cell::Number(
        rounds.iter().map(|round| round.length).fold(0.0, f64::max),
        1,
    )
}

/// Round 1 is the first that the step affects.
fn round_numbers() -> impl Iterator<Item = i64> {
    1 - ROUNDS_BEFORE as i64..
}

fn rows(measured: &[Sample], model: &[Sample]) -> Vec<Record> {
    let rounds = round_numbers().zip(measured.iter().zip(model));
    let rows = rounds.map(|(number, (measured, model))| {
        Record::default()
            .with("round", Cell::Count(number))
            .with("round us", Cell::Number(measured.length, 1))
            .with("model round us", Cell::Number(model.length, 1))
            .with("task 1 us", Cell::Number(measured.times[0], 1))
            .with("model task 1 us", Cell::Number(model.times[0], 1))
    });
    rows.collect()
}

fn figures(step: Step, measured: &[Sample], model: &[Sample]) -> Vec<Figure> {
    let line = |label: &str, role, colour, values: Vec<f64>| Line {
        label: label.to_owned(),
        role,
        colour,
        points: round_numbers()
            .map(|number| number as f64)
            .zip(values)
            .collect(),
    };
    let lengths = |rounds: &[Sample]| rounds.iter().map(|round| round.length).collect();
    let length_lines = vec![
        line("τr", Role::Measured, 0, lengths(measured)),
        line("model", Role::Model, 1, lengths(model)),
        line(
            "τr°",
            Role::SetPoint,
            2,
            step.inputs().map(|inputs| inputs.round).collect(),
        ),
    ];
    let share_lines = (0..TASKS).flat_map(|task| {
        let shares = |rounds: &[Sample]| {
            rounds
                .iter()
                .map(|round| 100.0 * round.times[task] / round.length)
                .collect()
        };
        [
            line(
                &format!("task {}", task + 1),
                Role::Measured,
                task,
                shares(measured),
            ),
            line("", Role::Model, task, shares(model)),
            line(
                "",
                Role::SetPoint,
                task,
                step.inputs()
                    .map(|inputs| 100.0 * inputs.theta[task])
                    .collect(),
            ),
        ]
    });
    let plot = |title: &str, y_label, lines| {
        Figure::Plot(Plot {
            title: title.to_owned(),
            x_label: "round",
            y_label,
            scale: Scale::Linear,
            lines,
        })
    };
    vec![
        plot("Round length", "µs", length_lines),
        plot(
            "Shares, the model's (dotted) and θ (dashed)",
            "% of round",
            share_lines.collect(),
        ),
    ]
}
