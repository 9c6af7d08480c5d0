//! One step applied to three busy tasks: on the executor, and in the linear model.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use flyball::control::Gains;
use flyball::control::analysis::LinearModel;
use flyball::{Group, Handle, checkpoint};
use parking_lot::Mutex;

use crate::Result;
use crate::run::{Clock, Cpu, on_flyball};

pub const TASKS: usize = 3;

/// The reference case: θ = (0.5, 0.3, 0.2), and a fifth of a round as δb.
const WEIGHTS: [u32; TASKS] = [5, 3, 2];
const ROUND: Duration = Duration::from_millis(1);
const DISTURBANCE: Duration = Duration::from_micros(200);

const NEW_ROUND: Duration = Duration::from_millis(2);
/// Takes the first task's θ from a half to three quarters.
const NEW_WEIGHT: u32 = 15;

/// Short beside every budget, so that a task stops close to where it should.
const CHECKPOINT: Duration = Duration::from_micros(2);

/// Rounds that run first and are not shown: several settling times.
const SETTLING_ROUNDS: usize = 100;
pub const ROUNDS_BEFORE: usize = 10;
const ROUNDS_AFTER: usize = 50;

/// The first round that the step affects, and the end.
const STEP_ROUND: usize = SETTLING_ROUNDS + ROUNDS_BEFORE;
const ROUNDS: usize = STEP_ROUND + ROUNDS_AFTER;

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

fn micros(time: Duration) -> f64 {
    time.as_secs_f64() * 1e6
}

#[derive(Default)]
struct Recording {
    rounds: Vec<Sample>,
    times: [f64; TASKS],
}

impl Step {
    pub const ALL: [Self; 3] = [Self::Round, Self::Weight, Self::Disturbance];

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

    /// Runs the step under flyball's default scheduler.
    pub fn measure(self, gains: Gains, clock: Clock) -> Result<Vec<Sample>> {
        let recording = Arc::new(Mutex::new(Recording::default()));
        let ended = recording.clone();
        let runtime = on_flyball::builder(clock)
            .round(ROUND)
            .gains(gains)
            .on_round(move |_, round| {
                let mut recording = ended.lock();
                let times = std::mem::take(&mut recording.times);
                recording.rounds.push(Sample {
                    length: round.measured / 1e3,
                    times,
                });
            })
            .build()?;
        let groups = WEIGHTS.map(|weight| Group::builder("busy").weight(weight).build());
        let rig = Arc::new(Rig {
            step: self,
            cpu: on_flyball::cpu(clock),
            recording,
            first_group: groups[0].clone(),
        });
        runtime.block_on(async {
            let tasks: [_; TASKS] = std::array::from_fn(|task| match self {
                // Only a group's weight can change while it runs.
                Self::Weight => groups[task].spawn(rig.clone().busy(task)),
                _ => flyball::task::Builder::new()
                    .weight(WEIGHTS[task])
                    .spawn(rig.clone().busy(task)),
            });
            futures::future::try_join_all(tasks).await
        })?;
        Ok(rig.recording.lock().rounds[SETTLING_ROUNDS..ROUNDS].to_vec())
    }
}

fn fractions(weights: [u32; TASKS]) -> [f64; TASKS] {
    weights.map(|weight| f64::from(weight) / f64::from(weights.iter().sum::<u32>()))
}

struct Rig {
    step: Step,
    cpu: Box<dyn Cpu>,
    recording: Arc<Mutex<Recording>>,
    first_group: Group,
}

impl Rig {
    fn round(&self) -> usize {
        self.recording.lock().rounds.len()
    }

    /// Always wants the CPU, and times its own polls.
    async fn busy(self: Arc<Self>, task: usize) {
        let mut work = pin!(async {
            while self.round() < ROUNDS {
                self.cpu.burn(CHECKPOINT);
                checkpoint().await;
            }
        });
        let timed = poll_fn(|context| {
            let start = self.cpu.now();
            // Set points must change before the regulators compute the round.
            match (self.step, self.round() + 1 == STEP_ROUND) {
                (Step::Round, true) => Handle::current()
                    .set_round(NEW_ROUND)
                    .expect("the round is not zero"),
                (Step::Weight, true) => self.first_group.set_weight(NEW_WEIGHT),
                _ => {}
            }
            let poll = work.as_mut().poll(context);
            if self.step == Step::Disturbance && task == 0 && self.round() >= STEP_ROUND {
                self.cpu.burn(DISTURBANCE);
            }
            self.recording.lock().times[task] += micros(self.cpu.now() - start);
            poll
        });
        timed.await;
    }
}
