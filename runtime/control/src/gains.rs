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
