use crate::{Bcc, Standing};

/// Sets no budget, so the PSC alone decides. The classical policies run with this.
#[derive(Clone, Copy, Debug, Default)]
pub struct Unbounded;

impl Bcc for Unbounded {
    fn budget(&self, _: &Standing) -> f64 {
        f64::INFINITY
    }
}
