//! Makes a program from a seed.
//!
//! A race must have one winner, whatever the order of tasks. On the paused clock, the deadline of a
//! race at depth `d` is an odd multiple of 2^`d` ms, and all that happens inside it is at even
//! ones. On the real clock, one side of each race never ends.

use fastrand::Rng;

use crate::program::*;

const DEEPEST: u32 = 4;

/// Every sleep on the paused clock is a multiple of this, which no deadline is.
const BEAT: Span = 2 << DEEPEST;

/// No program on the real clock lasts this long.
const NEVER: Span = 3_600_000;

/// Lengths of loops: short, around the budget of 128, and well past it.
const COUNTS: [usize; 7] = [1, 3, 60, 127, 128, 129, 300];

const SOURCES: [Source; 8] = [
    Source::Channel,
    Source::Mutex,
    Source::ConsumeBudget,
    Source::FinishedTask,
    Source::JoinSet,
    Source::Sleep,
    Source::Interval,
    Source::Timeout,
];

#[derive(Clone, Copy, PartialEq)]
enum Clock {
    Paused,
    /// Paused, inside a blocking job, which keeps it from moving.
    Held,
    Real,
}

struct Generator {
    rng: Rng,
    last_id: u32,
}

pub fn program(seed: u64) -> Program {
    let rng = Rng::with_seed(seed);
    let mut generator = Generator { rng, last_id: 0 };
    let mut program = generator.program(0);
    // Tokio's multi-thread `block_on` cannot run there.
    let can = !matches!(program.flavor, Flavor::Workers(_));
    program.ends_in_a_destructor = can && generator.one_in(20);
    program
}

impl Generator {
    fn one_in(&mut self, odds: u32) -> bool {
        self.rng.u32(..odds) == 0
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn some<T>(&mut self, most: usize, mut make: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..self.rng.usize(1..=most)).map(|_| make(self)).collect()
    }

    fn program(&mut self, depth: u32) -> Program {
        let (flavor, clock) = match self.rng.u32(..6) {
            0..3 => (Flavor::Paused, Clock::Paused),
            3 => (Flavor::CurrentThread, Clock::Real),
            _ => (Flavor::Workers(self.rng.usize(1..=3)), Clock::Real),
        };
        Program {
            flavor,
            mains: self.some(2, |this| this.locals(depth, clock)),
            ends_in_a_destructor: false,
        }
    }

    fn locals(&mut self, depth: u32, clock: Clock) -> Vec<Local> {
        self.some(3, |this| match this.rng.u32(..8) {
            0 if depth < DEEPEST => Local::Enter(this.locals(depth + 1, clock)),
            1 if depth < DEEPEST => Local::Set {
                tasks: this.some(3, |this| this.step(depth + 1, clock)),
                main: this.locals(depth + 1, clock),
                main_is_a_task: this.rng.bool(),
                leaves_a_task: this.rng.bool(),
            },
            _ => Local::Step(this.step(depth, clock)),
        })
    }

    fn number(&mut self, action: Action) -> Step {
        self.last_id += 1;
        let id = self.last_id;
        Step { id, action }
    }

    fn step(&mut self, depth: u32, clock: Clock) -> Step {
        let action = if depth >= DEEPEST || self.one_in(3) {
            self.leaf(clock)
        } else {
            self.branch(depth, clock)
        };
        self.number(action)
    }

    fn sleep(&mut self, clock: Clock) -> Span {
        match clock {
            Clock::Paused => BEAT * self.rng.u64(..4),
            Clock::Held | Clock::Real => self.rng.u64(..2),
        }
    }

    fn deadline(&mut self, clock: Clock) -> Deadline {
        match self.sleep(clock) {
            span if span == 0 || clock == Clock::Held => Deadline::Past,
            span => Deadline::In(span),
        }
    }

    fn leaf(&mut self, clock: Clock) -> Action {
        let (source, count) = (self.pick(&SOURCES), self.pick(&COUNTS));
        match self.rng.u32(..19) {
            0..4 if clock != Clock::Held => Action::Sleep(self.sleep(clock)),
            4 if clock == Clock::Paused => Action::Interval {
                period: BEAT * self.rng.u64(1..3),
                missed: self.pick(&[Missed::Burst, Missed::Delay, Missed::Skip]),
                lags: self.some(5, |this| this.sleep(clock)),
                resets: self.one_in(3),
            },
            5 => Action::Reset {
                from: self.pick(&[Deadline::Past, Deadline::In(NEVER)]),
                to: self.deadline(clock),
            },
            6 => Action::Drain(source, count),
            7 => Action::DrainTooLate(source, count),
            8 => Action::DrainBesideReady(source, count),
            9 => Action::SpinAborted(source),
            10 => Action::CountBudget(self.some(3, |this| this.pick(&SOURCES))),
            11 => Action::Channel {
                capacity: self.pick(&COUNTS),
                producers: self.rng.usize(1..=3),
                messages: count,
            },
            12 => Action::Misuse(self.pick(&[
                Misuse::BlockOn,
                Misuse::BlockingRecv,
                Misuse::BlockInPlace,
                Misuse::DropRuntime,
                Misuse::TaskId,
            ])),
            13 if self.one_in(10) => Action::Large,
            // Tokio's paused clock may or may not skip while a socket is ready.
            14 if clock == Clock::Real => Action::Socket(count),
            15 => Action::File,
            16 => Action::Compute(self.rng.usize(1..=3)),
            17 if clock == Clock::Real && self.one_in(3) => Action::Stall,
            _ => Action::Yield(count),
        }
    }

    /// A step, and a delay that does not end at the same time as any part of it.
    fn race(&mut self, depth: u32, clock: Clock) -> (Step, Span) {
        match clock {
            Clock::Paused => {
                let odd = 2 * self.rng.u64(..(2 * BEAT) >> depth) + 1;
                (self.step(depth + 1, clock), odd << depth)
            }
            Clock::Real if self.rng.bool() => (self.number(Action::Forever), 1),
            Clock::Real | Clock::Held => (self.step(depth + 1, clock), NEVER),
        }
    }

    /// Steps to cancel, and after how long.
    fn doomed(&mut self, depth: u32, clock: Clock) -> (Vec<Step>, Span) {
        if clock == Clock::Paused {
            let span = self.race(depth, clock).1;
            (self.some(4, |this| this.step(depth + 1, clock)), span)
        } else {
            (self.some(4, |this| this.number(Action::Forever)), 1)
        }
    }

    fn branch(&mut self, depth: u32, clock: Clock) -> Action {
        let inner = |this: &mut Self| this.step(depth + 1, clock);
        let time_passes = clock != Clock::Held;
        match self.rng.u32(..14) {
            0 => Action::Join(Box::new([inner(self), inner(self)])),
            1 | 2 => {
                let (first, delay) = self.race(depth, clock);
                Action::Select(Box::new([first, inner(self)]), delay)
            }
            3 | 4 => {
                let (step, limit) = self.race(depth, clock);
                Action::Timeout(Box::new(step), limit)
            }
            5 => Action::Unconstrained(Box::new(inner(self))),
            6 => {
                let fates = [
                    Fate::Joined,
                    Fate::Panics,
                    Fate::PanicsWhenDropped,
                    Fate::Detached,
                ];
                // Only on the paused clock is it known when a detached task has ended.
                let known = if clock == Clock::Paused { 4 } else { 3 };
                Action::Spawn(Box::new(inner(self)), self.pick(&fates[..known]))
            }
            7 if time_passes => {
                let (mut steps, span) = self.doomed(depth, clock);
                Action::Spawn(Box::new(steps.remove(0)), Fate::AbortedAfter(span))
            }
            8 => Action::JoinSet(
                self.some(4, inner),
                self.pick(&[SetFate::Joined, SetFate::Collected]),
            ),
            9 if time_passes => {
                let (steps, span) = self.doomed(depth, clock);
                let fates = [
                    SetFate::AbortedAfter,
                    SetFate::ShutDownAfter,
                    SetFate::DroppedAfter,
                ];
                Action::JoinSet(steps, self.pick(&fates)(span))
            }
            10 => {
                let held = if clock == Clock::Real {
                    clock
                } else {
                    Clock::Held
                };
                let blocker = self.pick(&[Blocker::SpawnBlocking, Blocker::BlockInPlace]);
                Action::BlockOn(Box::new(self.step(depth + 1, held)), blocker)
            }
            11 if self.one_in(3) => Action::Nested(Box::new(self.program(depth + 1))),
            _ => Action::Sequence(self.some(3, inner)),
        }
    }
}
