use crate::gains::check_stability;
use crate::tuning::LONGEST_ROUND;
use crate::{Bcc, Gains, OutOfRange, Round, Standing};

/// The paper's regulator: an outer PI on the round's length around an integrator for each
/// process.
///
/// ```text
/// e      = τr° − τr
/// c     += k_rr · (e − z_rr · e_previous)
/// τp°_i  = θ_i · (τr + c)
/// b_i   += k_pi · (τp°_i − τp_i)
/// ```
///
/// The last line sums to k_pi times the process's credit. The PI is kept in its positional form,
/// c = k_rr·z_rr·e + Σ k_rr·(1 − z_rr)·e, so that a clamp on c leaves the integral intact.
#[derive(Clone, Debug)]
pub struct Cascade {
    gains: Gains,
    integral: f64,
    /// What the last round shared out.
    allotted: f64,
    clamped: bool,
}

impl Cascade {
    /// The cascade with the given gains.
    ///
    /// # Errors
    ///
    /// Refuses gains that make the loop unstable.
    pub fn new(gains: Gains) -> Result<Self, OutOfRange> {
        check_stability(gains)?;
        Ok(Self {
            clamped: true,
            ..Self::unclamped(gains)
        })
    }

    /// The linear regulator, exactly as the paper has it.
    pub(crate) fn unclamped(gains: Gains) -> Self {
        Self {
            gains,
            integral: 0.0,
            allotted: 0.0,
            clamped: false,
        }
    }
}

impl Default for Cascade {
    fn default() -> Self {
        Self {
            clamped: true,
            ..Self::unclamped(Gains::default())
        }
    }
}

impl Bcc for Cascade {
    fn regulate(&mut self, round: &Round) -> f64 {
        let Gains { k_rr, z_rr, .. } = self.gains;
        let step = |measured: f64| {
            let error = round.target - measured;
            let integral = self.integral + k_rr * (1.0 - z_rr) * error;
            (measured + k_rr * z_rr * error + integral, integral)
        };
        if !self.clamped {
            let allotted;
            (allotted, self.integral) = step(round.measured);
            return allotted;
        }
        // Processes that block before their budget ends are no error to correct.
        if !round.saturated {
            self.allotted = round.target;
            return round.target;
        }

        let ceiling = LONGEST_ROUND * round.target;
        let measured = round.measured.min(ceiling);
        let (wanted, integral) = step(measured);
        // Polls longer than τr° put the set point out of reach, and budgets must still be refilled.
        let allotted = wanted.clamp(measured / LONGEST_ROUND, ceiling);
        let winds_up = (wanted - allotted) * (integral - self.integral) > 0.0;
        if !winds_up {
            self.integral = integral.clamp(-ceiling, ceiling);
        }
        self.allotted = allotted;
        allotted
    }

    fn budget(&self, standing: &Standing) -> f64 {
        let budget = self.gains.k_pi * standing.credit;
        if self.clamped {
            budget.min(LONGEST_ROUND * standing.target)
        } else {
            budget
        }
    }

    fn resting_credit(&self, share: f64) -> f64 {
        share / self.gains.k_pi
    }

    /// What the inner loop corrects in a round. Without it, a connection among many equal ones sits
    /// out a round whenever it is unlucky, which multiplies a server's p99. Through the allotment,
    /// the outer loop lends less while rounds run long, and more while budgets go unused.
    fn overdraft(&self) -> Option<f64> {
        self.clamped.then_some(self.gains.k_pi * self.allotted)
    }
}
