use crate::OutOfRange;

/// The gains of the [`Cascade`](crate::policies::Cascade). The defaults are the paper's.
///
/// [`analysis`](crate::analysis) tells whether a set is stable and how it responds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Gains {
    /// The gain of the outer PI regulator, which acts on the round's length.
    pub k_rr: f64,
    /// The zero of the outer PI regulator.
    pub z_rr: f64,
    /// The gain of the inner integrators, which act on each process's time.
    pub k_pi: f64,
}

impl Default for Gains {
    fn default() -> Self {
        Self {
            k_rr: 1.4,
            z_rr: 0.88,
            k_pi: 0.25,
        }
    }
}

/// Checks that every pole of both loops lies inside the unit circle.
///
/// # Errors
///
/// Names the first gain that is out of range, with the range that the other gains leave it.
pub fn check_stability(gains: Gains) -> Result<(), OutOfRange> {
    // The inner pole is 1 − k_pi. Jury's test on the round loop gives the other two ranges.
    let ranges = [
        ("k_pi", gains.k_pi, 2.0),
        ("z_rr", gains.z_rr, 1.0),
        ("k_rr", gains.k_rr, 4.0 / (gains.k_pi * (1.0 + gains.z_rr))),
    ];
    for (name, value, upper) in ranges {
        if !(value > 0.0 && value < upper) {
            let allowed = format!("above 0 and below {upper:.4} for the loop to be stable");
            return Err(OutOfRange::new(name, value, allowed));
        }
    }
    Ok(())
}
