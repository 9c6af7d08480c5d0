//! One step on the executor: three busy tasks that keep their own time.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use flyball::control::Gains;
use flyball::{Group, Handle, checkpoint};
use parking_lot::Mutex;

use super::experiment::{
    DISTURBANCE, NEW_ROUND, NEW_WEIGHT, ROUND, ROUNDS, SETTLING_ROUNDS, STEP_ROUND, Sample, Step,
    TASKS, WEIGHTS, micros,
};
use crate::Result;
use crate::run::{Clock, Cpu, on_flyball};
use crate::workload::Yielding;

/// Short beside every budget, so that a task stops close to where it should.
const PIECE: Duration = Duration::from_micros(2);

/// A piece that takes this long was suspended on the way. It is far below any
/// other task's turn, and above the cost of an interrupt.
const SUSPENSION: Duration = Duration::from_micros(20);

/// Some twenty times what the rounds should take. Without preemption an
/// endless poll ends none of them.
const PATIENCE: Duration = Duration::from_secs(5);

/// Runs `step` under flyball's default scheduler.
pub fn measure(step: Step, gains: Gains, clock: Clock, yielding: Yielding) -> Result<Vec<Sample>> {
    let groups = WEIGHTS.map(|weight| Group::builder("busy").weight(weight).build());
    let rig = Arc::new(Rig {
        step,
        cpu: on_flyball::cpu(clock),
        first_group: groups[0].clone(),
        nanos: Default::default(),
        round: AtomicUsize::new(0),
        rounds: Mutex::new(Vec::with_capacity(ROUNDS)),
    });
    let observer = rig.clone();
    let runtime = on_flyball::builder(clock, yielding)
        .round(ROUND)
        .gains(gains)
        .on_round(move |_, round| observer.end_round(round.measured))
        .build()?;
    let tasks = std::array::from_fn::<_, TASKS, _>(|task| rig.clone().busy(task, yielding));
    // Spawned from a task, all three are waiting before the first one runs.
    runtime.block_on(runtime.spawn(async move {
        let tasks = tasks
            .into_iter()
            .enumerate()
            .map(|(task, busy)| match step {
                // Only a group's weight can change while it runs.
                Step::Weight => groups[task].spawn(busy),
                _ => flyball::task::Builder::new()
                    .weight(WEIGHTS[task])
                    .spawn(busy),
            });
        futures::future::try_join_all(tasks).await
    }))??;
    let rounds = rig.rounds.lock();
    let shown = rounds.get(SETTLING_ROUNDS..ROUNDS).ok_or_else(|| {
        let ended = rounds.len();
        format!(
            "only {ended} of {ROUNDS} rounds ended in {PATIENCE:?}: polls are not being preempted"
        )
    })?;
    Ok(shown.to_vec())
}

/// The tasks touch only its atomics, since one may be suspended as a round ends.
struct Rig {
    step: Step,
    cpu: Box<dyn Cpu>,
    first_group: Group,
    /// Each task's time in this round.
    nanos: [AtomicU64; TASKS],
    round: AtomicUsize,
    rounds: Mutex<Vec<Sample>>,
}

impl Rig {
    fn round(&self) -> usize {
        self.round.load(Relaxed)
    }

    fn charge(&self, task: usize, time: Duration) {
        self.nanos[task].fetch_add(time.as_nanos() as u64, Relaxed);
    }

    fn end_round(&self, length_in_nanos: f64) {
        let take = |nanos: &AtomicU64| micros(Duration::from_nanos(nanos.swap(0, Relaxed)));
        self.rounds.lock().push(Sample {
            length: length_in_nanos / 1e3,
            times: self.nanos.each_ref().map(take),
        });
        self.round.fetch_add(1, Relaxed);
    }

    /// Set points must change before the regulators compute the step's round.
    fn step_is_due(&self) -> bool {
        self.round() + 1 == STEP_ROUND
    }

    fn change_set_point(&self) {
        match self.step {
            Step::Round => Handle::current()
                .set_round(NEW_ROUND)
                .expect("the round is not zero"),
            Step::Weight => self.first_group.set_weight(NEW_WEIGHT),
            Step::Disturbance => {}
        }
    }

    /// Always wants the CPU.
    async fn busy(self: Arc<Self>, task: usize, yielding: Yielding) {
        match yielding {
            Yielding::AtCheckpoints => self.time_polls(task).await,
            Yielding::Never => self.time_pieces(task),
        }
    }

    async fn time_polls(&self, task: usize) {
        let mut work = pin!(async {
            while self.round() < ROUNDS {
                self.cpu.burn(PIECE);
                checkpoint().await;
            }
        });
        let timed = poll_fn(|context| {
            let start = self.cpu.now();
            if self.step_is_due() {
                self.change_set_point();
            }
            let poll = work.as_mut().poll(context);
            if self.step == Step::Disturbance && task == 0 && self.round() >= STEP_ROUND {
                self.cpu.burn(DISTURBANCE);
            }
            self.charge(task, self.cpu.now() - start);
            poll
        });
        timed.await;
    }

    /// One endless poll. Neither its waits nor the switches around them count as its time.
    fn time_pieces(&self, task: usize) {
        let mut last = self.cpu.now();
        let (give_up, mut changed) = (last + PATIENCE, false);
        while self.round() < ROUNDS && last < give_up {
            if !changed && self.step_is_due() {
                self.change_set_point();
                changed = true;
            }
            self.cpu.burn(PIECE);
            let now = self.cpu.now();
            let took = now - std::mem::replace(&mut last, now);
            self.charge(task, if took < SUSPENSION { took } else { PIECE });
        }
    }
}
