//! The steps that are applied to three busy tasks, and what the linear model makes of them.

use std::time::Duration;

use flyball::control::Gains;
use flyball::control::analysis::LinearModel;

use crate::workload::Yielding;

pub const TASKS: usize = 3;

/// The reference case: θ = (0.5, 0.3, 0.2), and a fifth of a round as δb.
pub const WEIGHTS: [u32; TASKS] = [5, 3, 2];
pub const ROUND: Duration = Duration::from_millis(1);
pub const DISTURBANCE: Duration = Duration::from_micros(200);

pub const NEW_ROUND: Duration = Duration::from_millis(2);
/// Takes the first task's θ from a half to three quarters.
pub const NEW_WEIGHT: u32 = 15;

/// Rounds that run first and are not shown: several settling times.
pub const SETTLING_ROUNDS: usize = 100;
pub const ROUNDS_BEFORE: usize = 10;
const ROUNDS_AFTER: usize = 50;

/// The first round that the step affects, and the end.
pub const STEP_ROUND: usize = SETTLING_ROUNDS + ROUNDS_BEFORE;
pub const ROUNDS: usize = STEP_ROUND + ROUNDS_AFTER;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Round,
    Weight,
    Disturbance,
}

/// One round, in microseconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sample {
    /// τr.
    pub length: f64,
    /// τp.
    pub times: [f64; TASKS],
}

/// What a round is asked for, and what it suffers, in microseconds.
pub struct Inputs {
    pub round: f64,
    pub theta: [f64; TASKS],
    disturbance: [f64; TASKS],
}

pub fn micros(time: Duration) -> f64 {
    time.as_secs_f64() * 1e6
}

impl Step {
    pub fn all(yielding: Yielding) -> &'static [Self] {
        match yielding {
            Yielding::AtCheckpoints => &[Self::Round, Self::Weight, Self::Disturbance],
            // A task that is preempted cannot choose to run past its budget.
            Yielding::Never => &[Self::Round, Self::Weight],
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Round => "round",
            Self::Weight => "weight",
            Self::Disturbance => "disturbance",
        }
    }

    pub fn description(self) -> String {
        match self {
            Self::Round => format!("τr° goes from {ROUND:?} to {NEW_ROUND:?}"),
            Self::Weight => format!("the first of the weights {WEIGHTS:?} becomes {NEW_WEIGHT}"),
            Self::Disturbance => format!("task 1 starts to run {DISTURBANCE:?} past every budget"),
        }
    }

    /// The inputs of each round that is shown.
    pub fn inputs(self) -> impl Iterator<Item = Inputs> {
        (SETTLING_ROUNDS..ROUNDS).map(move |index| {
            let (mut round, mut weights, mut disturbance) = (ROUND, WEIGHTS, [0.0; TASKS]);
            match self {
                _ if index < STEP_ROUND => {}
                Self::Round => round = NEW_ROUND,
                Self::Weight => weights[0] = NEW_WEIGHT,
                Self::Disturbance => disturbance[0] = micros(DISTURBANCE),
            }
            Inputs {
                round: micros(round),
                theta: fractions(weights),
                disturbance,
            }
        })
    }

    pub fn model(self, gains: Gains) -> Vec<Sample> {
        let mut model = LinearModel::at_rest(gains, &fractions(WEIGHTS), micros(ROUND));
        let rounds = self.inputs().map(|inputs| {
            let times = model.round(inputs.round, &inputs.theta, &inputs.disturbance);
            Sample {
                length: times.iter().sum(),
                times: std::array::from_fn(|task| times[task]),
            }
        });
        rounds.collect()
    }
}

fn fractions(weights: [u32; TASKS]) -> [f64; TASKS] {
    weights.map(|weight| f64::from(weight) / f64::from(weights.iter().sum::<u32>()))
}
