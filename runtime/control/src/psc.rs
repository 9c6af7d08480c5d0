use crate::Nanos;

/// The process selection component: a queue that decides who runs next.
///
/// It sees only processes that have budget left. Each group on each worker has its own instance,
/// and the worker calls it between polls, so its methods must be quick. They may wake and spawn
/// tasks.
pub trait Psc<P: Process>: Send + 'static {
    /// Takes a process that is ready to run.
    fn push(&mut self, process: P, arrival: Arrival, now: Nanos);

    /// Gives up the process to poll next. It must return one whenever it holds any.
    fn pop(&mut self, now: Nanos) -> Option<P>;

    /// The time at which the process just popped should give way, even with budget left.
    fn slot_end(&self) -> Option<Nanos> {
        None
    }

    /// Whether periodic jobs run ahead of all groups, on the rate reserved for them.
    ///
    /// If so, one more instance receives those jobs as [`Arrival::Reserved`]. If not, a periodic
    /// task is an ordinary member of its group, with a weight in proportion to its demand.
    fn honours_reservations(&self) -> bool {
        false
    }

    /// Shows each process to `select`, and moves up to `limit` that it accepts into `taken`.
    ///
    /// The default empties the queue and fills it again. A runtime does not call this on a PSC
    /// that you give it: it passes over a process that has gone to another worker.
    fn extract(
        &mut self,
        limit: usize,
        select: &mut dyn FnMut(&P) -> bool,
        taken: &mut Vec<P>,
        now: Nanos,
    ) {
        let full = taken.len().saturating_add(limit);
        let all: Vec<P> = std::iter::from_fn(|| self.pop(now)).collect();
        for process in all {
            if taken.len() < full && select(&process) {
                taken.push(process);
            } else {
                self.push(process, Arrival::Yielded, now);
            }
        }
    }
}

/// What a [`Psc`] can know about a process.
pub trait Process: Send + 'static {
    /// A number that no other live process has.
    fn id(&self) -> u64;

    /// The process's weight among its peers.
    fn weight(&self) -> f64;

    /// The current job, if the process is periodic.
    fn job(&self) -> Option<Job>;

    /// A hint that the process will soon be needed, and may not be in the processor's cache.
    fn prefetch(&self) {}

    /// What its next poll is likely to be.
    fn pace(&self) -> Pace {
        Pace::Short
    }
}

/// What the scheduler expects of a process's next poll.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Pace {
    /// It has just woken, or its last poll was short.
    #[default]
    Short,
    /// It has never been polled, on a runtime that preempts.
    New,
    /// Its last poll took several slices, or it is part of a flood of new tasks.
    Long,
}

/// One release of a periodic process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Job {
    /// When the job became ready.
    pub release: Nanos,
    /// When it should have finished.
    pub deadline: Nanos,
    /// The work left, ρp: the declared or estimated work less the time used, down to zero.
    pub remaining: Nanos,
}

impl Job {
    /// A job with the given times, as for testing a policy.
    pub fn new(release: Nanos, deadline: Nanos, remaining: Nanos) -> Self {
        Self {
            release,
            deadline,
            remaining,
        }
    }
}

/// Why a process enters the queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Arrival {
    /// It is new, or what it waited for has happened.
    Woken,
    /// It gave up its turn, reached the end of its slot, or came from another worker.
    Yielded,
    /// It stopped at a checkpoint, or was preempted, for something that may be more urgent.
    Interrupted,
    /// It had spent its budget, and a new round has begun.
    Refilled,
    /// It is a periodic job that runs on its reservation.
    Reserved {
        /// The job's deadline, postponed by as long as its task has overdrawn the reservation.
        due: Nanos,
    },
}
