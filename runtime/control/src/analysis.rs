//! The paper's linear model: the plant τp = b + δb, under the cascade with no clamps.

pub use crate::gains::check_stability;
use crate::policies::Cascade;
use crate::{Bcc, Gains, Round, Standing};

/// A response has settled once it stays this close to its set point, the usual 2% band.
const SETTLING_BAND: f64 = 0.02;

/// How far a step response is followed. Gains that need longer are of no use in a scheduler.
const HORIZON_ROUNDS: usize = 10_000;

/// A pole in the z plane.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pole {
    /// The real part.
    pub re: f64,
    /// The imaginary part.
    pub im: f64,
}

impl Pole {
    /// The factor by which this mode shrinks each round.
    pub fn magnitude(self) -> f64 {
        self.re.hypot(self.im)
    }
}

/// The poles of the round loop: the roots of (z − 1)² + k_pi·k_rr·(z − z_rr).
pub fn poles(gains: Gains) -> [Pole; 2] {
    let gain = gains.k_pi * gains.k_rr;
    let centre = 1.0 - gain / 2.0;
    let discriminant = centre * centre - (1.0 - gain * gains.z_rr);
    let offset = discriminant.abs().sqrt();
    [offset, -offset].map(|offset| {
        if discriminant < 0.0 {
            Pole {
                re: centre,
                im: offset,
            }
        } else {
            Pole {
                re: centre + offset,
                im: 0.0,
            }
        }
    })
}

/// How the round's length answers a step in its set point.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct StepResponse {
    /// The peak above the set point, as a fraction of the step.
    pub overshoot: f64,
    /// The rounds after which the length stays within 2% of the step, if it does within 10,000.
    pub settling_rounds: Option<usize>,
}

/// Follows a unit step in τr° through the model.
pub fn step_response(gains: Gains) -> StepResponse {
    let mut model = LinearModel::at_rest(gains, &[1.0], 0.0);
    let mut overshoot = 0.0_f64;
    let mut last_outside = 0;
    for round in 1..=HORIZON_ROUNDS {
        let error = model.round(1.0, &[1.0], &[0.0])[0] - 1.0;
        overshoot = overshoot.max(error);
        if error.is_nan() || error.abs() > SETTLING_BAND {
            last_outside = round;
        }
    }
    StepResponse {
        overshoot,
        settling_rounds: (last_outside < HORIZON_ROUNDS).then_some(last_outside),
    }
}

/// Processes that always want the CPU and can be preempted, under the scheduler's own cascade.
#[derive(Clone, Debug)]
pub struct LinearModel {
    cascade: Cascade,
    credit: Vec<f64>,
    times: Vec<f64>,
}

impl LinearModel {
    /// The loop settled at rounds of length `round`, shared out by `theta`.
    ///
    /// A length of zero gives the all-zero state.
    pub fn at_rest(gains: Gains, theta: &[f64], round: f64) -> Self {
        let cascade = Cascade::unclamped(gains);
        let times: Vec<f64> = theta.iter().map(|theta| theta * round).collect();
        let credit = times
            .iter()
            .map(|&time| cascade.resting_credit(time) - time)
            .collect();
        Self {
            cascade,
            credit,
            times,
        }
    }

    /// Runs one regulator step and one round, and returns each process's time, τp.
    ///
    /// # Panics
    ///
    /// Panics unless `theta` and `disturbance` (δb) have one entry for each process.
    pub fn round(&mut self, target: f64, theta: &[f64], disturbance: &[f64]) -> &[f64] {
        let processes = self.times.len();
        assert!(
            theta.len() == processes && disturbance.len() == processes,
            "theta and disturbance need one entry for each of the {processes} processes"
        );
        let allotted = self
            .cascade
            .regulate(&Round::new(target, self.times.iter().sum()));
        for process in 0..processes {
            let credit = &mut self.credit[process];
            *credit += theta[process] * allotted;
            let standing = Standing::new(theta[process], target, *credit);
            self.times[process] = self.cascade.budget(&standing) + disturbance[process];
            *credit -= self.times[process];
        }
        &self.times
    }
}
