use crate::Job;

/// The budget computation component: how long each process may run in a round.
///
/// The scheduler keeps each process's *credit*: the sum over past rounds of its set point τp°
/// less its measured time τp. It brings a credit up to date only when it meets the process, so
/// a round never costs anything for the processes that it does not poll.
///
/// Each group on each worker has its own instance. All times are in nanoseconds.
pub trait Bcc: Send + 'static {
    /// Returns the time to share out as set points for the next round, given the last one.
    ///
    /// Process *i* is credited θ<sub>i</sub> times this. The default shares out the time that
    /// was used, which keeps the credits summing to zero.
    fn regulate(&mut self, round: &Round) -> f64 {
        round.measured
    }

    /// Returns a process's budget for the round, b. It may be infinite.
    ///
    /// A process runs until it has spent its budget. One whose budget would not be positive
    /// sits out rounds until its credit is.
    fn budget(&self, standing: &Standing) -> f64;

    /// Returns the credit at which a process's budget is `share`.
    ///
    /// A new process starts here, and sleeping cannot raise a credit above it.
    fn resting_credit(&self, share: f64) -> f64 {
        let _ = share;
        0.0
    }

    /// How deep in debt a process that wakes with its budget spent may be, and still run in this
    /// round. It is asked again after each round. The default lets none of them run.
    ///
    /// Any answer says that this BCC makes up for overruns. The scheduler then also lets light
    /// wakes run in deeper debt, and young polls finish.
    fn overdraft(&self) -> Option<f64> {
        None
    }

    /// Whether a process that yields or blocks keeps the rest of its budget for another slot in
    /// the same round. It is asked once.
    fn splits_budgets(&self) -> bool {
        true
    }

    /// The least weight that θ is a fraction of. It is asked once.
    ///
    /// The default shares every round among the runnable processes. The weight of all processes
    /// gives a fixed θ, in which a sleeper's part goes to nobody.
    fn total_weight(&self) -> f64 {
        0.0
    }
}

/// What was measured in one round. Times are in nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Round {
    /// The set point for the round's length, τr°.
    pub target: f64,
    /// The sum of the round's poll times, τr.
    pub measured: f64,
    /// The most by which any process ran past its budget.
    pub overrun: f64,
    /// Whether budgets decided the length: one was spent, and there was work throughout.
    pub saturated: bool,
}

impl Round {
    /// A saturated round with no overrun.
    pub fn new(target: f64, measured: f64) -> Self {
        Self {
            target,
            measured,
            overrun: 0.0,
            saturated: true,
        }
    }
}

/// Where a process stands when its budget is computed. Times are in nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Standing {
    /// The process's fraction of the weight of all runnable processes, θ.
    pub theta: f64,
    /// The set point for the round's length, τr°.
    pub target: f64,
    /// The sum of τp° − τp over past rounds, plus this round's τp°.
    pub credit: f64,
    /// The current job, if the process is periodic.
    pub job: Option<Job>,
}

impl Standing {
    /// The standing of a process that is not periodic.
    pub fn new(theta: f64, target: f64, credit: f64) -> Self {
        Self {
            theta,
            target,
            credit,
            job: None,
        }
    }
}
