//! What a task will do, drawn from a seed.

use std::time::Duration;

use fastrand::Rng;

/// Short, so that hand-overs are frequent.
pub const STALL_THRESHOLD: Duration = Duration::from_millis(1);

const MOST_STEPS: usize = 8;
/// How many generations of tasks follow the first.
const GENERATIONS: u8 = 2;

#[derive(Clone)]
pub struct Plan {
    pub steps: Vec<Step>,
    pub ending: Ending,
    pub abort: Option<Abort>,
    pub placement: Placement,
    /// Whether the handle is dropped at once.
    pub detached: bool,
    pub destructor_panics: bool,
}

#[derive(Clone)]
pub enum Step {
    WakeSelf,
    Yield,
    WakeFromOutside,
    Sleep(Duration),
    /// A sleep under a timeout of about the same length.
    Race(Duration, Duration),
    Spin(Duration),
    /// Computes for long enough to be preempted, perhaps holding a lock that other tasks take.
    Compute(Duration, Holding),
    Checkpoint,
    /// Blocks the thread for long enough to lose the worker.
    Stall,
    /// Computes, and then waits for a socket until that times out.
    TimedRead,
    BlockInPlace,
    Spawn(Box<Plan>),
    SpawnFromOutside(Box<Plan>),
    AwaitChild,
    AwaitBlockingJob,
}

#[derive(Clone, Copy)]
pub enum Holding {
    Nothing,
    StdMutex,
    ParkingLot,
    SpinLock,
    Stdout,
    Allocator,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    Return,
    Panic,
    /// Waits for its abort.
    Hang,
}

#[derive(Clone, Copy)]
pub enum Abort {
    AtOnce,
    FromOutside,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Placement {
    ParentsGroup,
    HeavyGroup,
    LimitedGroup,
    Periodic,
    Local,
}

impl Plan {
    /// The plan of a task of the first generation.
    pub fn first(rng: &mut Rng) -> Self {
        let mut plan = Self::draw(rng, GENERATIONS);
        if rng.u8(..6) == 0 {
            plan.placement = Placement::Local;
        }
        plan
    }

    fn draw(rng: &mut Rng, generations: u8) -> Self {
        let ending = match rng.u8(..10) {
            0 => Ending::Panic,
            1 => Ending::Hang,
            _ => Ending::Return,
        };
        let aborted = ending == Ending::Hang || rng.u8(..8) == 0;
        Self {
            steps: (0..rng.usize(..=MOST_STEPS))
                .map(|_| Step::draw(rng, generations))
                .collect(),
            ending,
            abort: aborted.then(|| match rng.u8(..4) {
                0 => Abort::AtOnce,
                _ => Abort::FromOutside,
            }),
            placement: match rng.u8(..16) {
                0..2 => Placement::HeavyGroup,
                2..4 => Placement::LimitedGroup,
                4 => Placement::Periodic,
                _ => Placement::ParentsGroup,
            },
            detached: rng.bool(),
            destructor_panics: rng.u8(..30) == 0,
        }
    }

    /// The fewest and the most polls that the whole plan may take: one to start, and one for each
    /// wake. They are equal unless a step waits for something that may be ready already.
    pub fn polls(&self) -> (u32, u32) {
        let wakes = self.steps.iter().map(|step| match step {
            Step::WakeSelf | Step::Yield | Step::WakeFromOutside => (1, 1),
            Step::Sleep(_) | Step::Checkpoint | Step::AwaitChild | Step::AwaitBlockingJob => (0, 1),
            Step::Race(..) => (0, 2),
            _ => (0, 0),
        });
        wakes.fold((1, 1), |sum, step| (sum.0 + step.0, sum.1 + step.1))
    }
}

impl Step {
    fn draw(rng: &mut Rng, generations: u8) -> Self {
        let mut micros = |most| Duration::from_micros(rng.u64(..=most));
        let (delay, rival, work) = (micros(500), micros(500), micros(30));
        match rng.u16(..400) {
            0 => Self::Stall,
            1..4 => Self::BlockInPlace,
            4..16 => Self::AwaitBlockingJob,
            16..40 => Self::AwaitChild,
            40..70 => Self::Sleep(delay),
            70..90 => Self::Race(delay, rival),
            90..120 => Self::Spin(work),
            120..135 => Self::Checkpoint,
            135..185 if generations > 0 => Self::Spawn(Box::new(Plan::draw(rng, generations - 1))),
            185..200 if generations > 0 => {
                Self::SpawnFromOutside(Box::new(Plan::draw(rng, generations - 1)))
            }
            200..206 => {
                let locks = [
                    Holding::Nothing,
                    Holding::StdMutex,
                    Holding::ParkingLot,
                    Holding::SpinLock,
                    Holding::Stdout,
                    Holding::Allocator,
                ];
                Self::Compute(2 * delay, locks[rng.usize(..locks.len())])
            }
            206 => Self::TimedRead,
            207..250 => Self::WakeSelf,
            250..300 => Self::Yield,
            _ => Self::WakeFromOutside,
        }
    }
}
