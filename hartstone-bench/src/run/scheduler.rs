//! The schedulers that can be compared, and their names.

use std::fmt;
use std::num::NonZeroU32;
use std::str::FromStr;
use std::time::Duration;

use flyball::Builder;
use flyball::control::policies::{
    Cascade, EarliestDeadline, FairShare, FixedQuantum, LeastLaxity, OneSlot, QuantumRoundRobin,
    RoundRobin, SelfishRoundRobin, ShortestRemaining, Threshold, Unbounded,
};

use super::{Clock, Outcome, bare, on_flyball, on_tokio};
use crate::workload::{TIME_UNIT, TaskSet};

pub const SCHEDULER_HELP: &str = "One of flyball, tokio, bare, edf, llf, srt, rr-Q, srr-Q, fair-H, \
    fixed-Q, paper-R and threshold-T. H is in rounds; Q, R and T are in time units of 50 µs";

/// Newcomers gain priority twice as fast as accepted tasks: halfway between
/// round robin and first come, first served.
const SELFISH_RATES: (u32, u32) = (2, 1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheduler {
    /// An EDF loop with no executor.
    Bare,
    Tokio,
    Flyball(Policy),
}

/// How flyball's executor is set up. Lengths are in the paper's time units.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    Default,
    Edf,
    Llf,
    Srt,
    RoundRobin {
        quantum: u32,
    },
    Selfish {
        quantum: u32,
    },
    /// Flyball's own PSC, with fair share as the BCC.
    FairShare {
        window: NonZeroU32,
    },
    /// Flyball's own PSC, with one budget for all in place of the cascade.
    Fixed {
        quantum: u32,
    },
    /// The paper's PSC+BCC.
    Paper {
        round: u32,
    },
    /// The default, but it intervenes only past a threshold.
    Threshold {
        error: u32,
    },
}

impl Policy {
    fn has_budgets(self) -> bool {
        matches!(
            self,
            Self::Default | Self::FairShare { .. } | Self::Paper { .. } | Self::Threshold { .. }
        )
    }

    /// `total_weight` is that of all tasks, which the paper's fixed θ needs.
    pub fn configure(self, builder: &mut Builder, total_weight: f64) -> &mut Builder {
        let (newcomer_rate, accepted_rate) = SELFISH_RATES;
        match self {
            Self::Default => builder,
            Self::Edf => builder.psc(EarliestDeadline::default).bcc(|| Unbounded),
            Self::Llf => builder
                .psc(|| LeastLaxity::new(TIME_UNIT))
                .bcc(|| Unbounded),
            Self::Srt => builder.psc(ShortestRemaining::default).bcc(|| Unbounded),
            Self::RoundRobin { quantum } => builder
                .psc(move || QuantumRoundRobin::new(TIME_UNIT * quantum))
                .bcc(|| Unbounded),
            Self::Selfish { quantum } => builder
                .psc(move || {
                    SelfishRoundRobin::new(TIME_UNIT * quantum, newcomer_rate, accepted_rate)
                })
                .bcc(|| Unbounded),
            Self::FairShare { window } => builder.bcc(move || FairShare::new(window)),
            Self::Fixed { quantum } => builder.bcc(move || FixedQuantum::new(TIME_UNIT * quantum)),
            Self::Paper { round } => builder
                .psc(RoundRobin::default)
                .bcc(move || OneSlot::new(Cascade::default(), total_weight))
                .round(TIME_UNIT * round),
            Self::Threshold { error } => {
                builder.intervention(move || Threshold::new(TIME_UNIT * error))
            }
        }
    }
}

impl Scheduler {
    /// Runs `set`, and judges the jobs that are released within `window`.
    pub fn run(self, set: &TaskSet, window: Duration, clock: Clock) -> crate::Result<Outcome> {
        let (log, rounds) = match self {
            Self::Bare => (bare::run(set, window, clock), None),
            Self::Tokio => (on_tokio::run(set, window, clock)?, None),
            Self::Flyball(policy) => {
                let (log, rounds) = on_flyball::run(policy, set, window, clock)?;
                (log, policy.has_budgets().then_some(rounds))
            }
        };
        Ok(Outcome {
            set: set.clone(),
            window,
            log,
            rounds,
        })
    }
}

impl FromStr for Scheduler {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim().to_lowercase();
        let (name, number) = text.split_once('-').unwrap_or((&text, ""));
        let positive = || {
            let number = number.parse::<NonZeroU32>();
            number.map_err(|_| format!("{name} needs a whole number above zero, as in {name}-10"))
        };
        Ok(Self::Flyball(match (name, number) {
            ("bare", "") => return Ok(Self::Bare),
            ("tokio", "") => return Ok(Self::Tokio),
            ("flyball", "") => Policy::Default,
            ("edf", "") => Policy::Edf,
            ("llf", "") => Policy::Llf,
            ("srt", "") => Policy::Srt,
            ("rr", _) => Policy::RoundRobin {
                quantum: positive()?.get(),
            },
            ("srr", _) => Policy::Selfish {
                quantum: positive()?.get(),
            },
            ("fair", _) => Policy::FairShare {
                window: positive()?,
            },
            ("fixed", _) => Policy::Fixed {
                quantum: positive()?.get(),
            },
            ("paper", _) => Policy::Paper {
                round: positive()?.get(),
            },
            ("threshold", _) => Policy::Threshold {
                error: positive()?.get(),
            },
            _ => return Err(format!("no such scheduler. {SCHEDULER_HELP}")),
        }))
    }
}

impl fmt::Display for Scheduler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bare => f.write_str("bare"),
            Self::Tokio => f.write_str("tokio"),
            Self::Flyball(policy) => policy.fmt(f),
        }
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Default => f.write_str("flyball"),
            Self::Edf => f.write_str("edf"),
            Self::Llf => f.write_str("llf"),
            Self::Srt => f.write_str("srt"),
            Self::RoundRobin { quantum } => write!(f, "rr-{quantum}"),
            Self::Selfish { quantum } => write!(f, "srr-{quantum}"),
            Self::FairShare { window } => write!(f, "fair-{window}"),
            Self::Fixed { quantum } => write!(f, "fixed-{quantum}"),
            Self::Paper { round } => write!(f, "paper-{round}"),
            Self::Threshold { error } => write!(f, "threshold-{error}"),
        }
    }
}
