//! The clocks that a run can use, and what work means on each.

use std::time::{Duration, Instant};

use clap::ValueEnum;

use super::whetstone::Whetstone;
use crate::workload::KILO_WHET;

/// Which time a run takes place in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Clock {
    /// Jobs do arithmetic, and the scheduler's overhead counts
    Real,
    /// Jobs consume simulated time, and results are exact
    Virtual,
}

/// A clock, and a way to spend time on it.
pub trait Cpu: Send + Sync {
    fn now(&self) -> Instant;

    /// Works for `work` without yielding.
    fn burn(&self, work: Duration);
}

impl Cpu for Whetstone {
    fn now(&self) -> Instant {
        Instant::now()
    }

    fn burn(&self, work: Duration) {
        self.compute_for(work);
    }
}

impl Clock {
    pub fn name(self) -> &'static str {
        match self {
            Self::Real => "real",
            Self::Virtual => "virtual",
        }
    }

    /// Before real-clock runs, shows how well the calibration holds.
    pub fn announce(self) {
        if self == Self::Virtual {
            return;
        }
        if cfg!(debug_assertions) {
            eprintln!("warning: this is a debug build, whose overhead costs steps; use --release");
        }
        let took = Whetstone::calibrate().time(KILO_WHET);
        eprintln!("calibrated: a Kilo-Whet takes {took:.3?}, and should take {KILO_WHET:?}");
    }

    /// This machine, freshly calibrated because a shared CPU's speed drifts,
    /// or else the executor's own `simulated` CPU.
    pub fn cpu(self, simulated: impl Cpu + 'static) -> Box<dyn Cpu> {
        match self {
            Self::Real => Box::new(Whetstone::calibrate()),
            Self::Virtual => Box::new(simulated),
        }
    }
}
