//! Programs whose results, panics and drops do not depend on the order in which tasks run.

/// Milliseconds.
pub type Span = u64;

#[derive(Clone, Debug)]
pub struct Program {
    pub flavor: Flavor,
    /// Each is the future of one `block_on`.
    pub mains: Vec<Vec<Local>>,
    /// Whether a thread-local's destructor makes the last `block_on`.
    pub ends_in_a_destructor: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flavor {
    /// Current-thread, on the paused clock. The time of each event is compared too.
    Paused,
    CurrentThread,
    Workers(usize),
}

/// A step that is not `Send`.
#[derive(Clone, Debug)]
pub enum Local {
    Step(Step),
    /// Holds an `EnterGuard` meanwhile.
    Enter(Vec<Local>),
    /// Runs `main` beside the tasks of a `LocalSet`, and then awaits the set or drops it.
    Set {
        tasks: Vec<Step>,
        main: Vec<Local>,
        main_is_a_task: bool,
        leaves_a_task: bool,
    },
}

#[derive(Clone, Debug)]
pub struct Step {
    pub id: u32,
    pub action: Action,
}

#[derive(Clone, Debug)]
pub enum Action {
    Forever,
    Sleep(Span),
    Yield(usize),
    /// Takes this many ready results in a row.
    Drain(Source, usize),
    /// The same, each under a deadline that has passed.
    DrainTooLate(Source, usize),
    /// The same, in a `select!` whose other branch is always ready.
    DrainBesideReady(Source, usize),
    /// A task that aborts itself, and then loops on ready results.
    SpinAborted(Source),
    /// A new task counts the ready results that one poll may take from these, in turn.
    CountBudget(Vec<Source>),
    /// Ticks, with a sleep after each tick.
    Interval {
        period: Span,
        missed: Missed,
        lags: Vec<Span>,
        resets: bool,
    },
    /// Polls a sleep once, resets it, and awaits its wake without polling it again.
    Reset {
        from: Deadline,
        to: Deadline,
    },
    /// Producers send through a channel of this capacity.
    Channel {
        capacity: usize,
        producers: usize,
        messages: usize,
    },
    /// A task sends this many bytes through a socket, one at a time.
    Socket(usize),
    /// File I/O under a timeout, which the paused clock must not skip to.
    File,
    /// A task has polls long enough to be preempted, each with a lock held that all such share.
    Compute(usize),
    /// A poll blocks for long enough to lose its worker.
    Stall,
    Misuse(Misuse),
    /// A task awaits a future of 256 KiB under a timeout.
    Large,
    Sequence(Vec<Step>),
    Join(Box<[Step; 2]>),
    /// The second branch starts this much later.
    Select(Box<[Step; 2]>, Span),
    Timeout(Box<Step>, Span),
    Unconstrained(Box<Step>),
    Spawn(Box<Step>, Fate),
    JoinSet(Vec<Step>, SetFate),
    BlockOn(Box<Step>, Blocker),
    /// Another runtime, on a blocking thread.
    Nested(Box<Program>),
}

/// Something that is ready whenever the cooperative budget allows.
#[derive(Clone, Copy, Debug)]
pub enum Source {
    Channel,
    Mutex,
    ConsumeBudget,
    FinishedTask,
    JoinSet,
    Sleep,
    Interval,
    Timeout,
}

#[derive(Clone, Copy, Debug)]
pub enum Missed {
    Burst,
    Delay,
    Skip,
}

#[derive(Clone, Copy, Debug)]
pub enum Deadline {
    Past,
    In(Span),
}

/// A call that panics in some contexts.
#[derive(Clone, Copy, Debug)]
pub enum Misuse {
    BlockOn,
    BlockingRecv,
    BlockInPlace,
    DropRuntime,
    TaskId,
}

#[derive(Clone, Copy, Debug)]
pub enum Fate {
    Joined,
    Panics,
    /// The future's destructor panics.
    PanicsWhenDropped,
    Detached,
    AbortedAfter(Span),
}

#[derive(Clone, Copy, Debug)]
pub enum SetFate {
    Joined,
    /// With `try_join_next`, once all have finished.
    Collected,
    AbortedAfter(Span),
    ShutDownAfter(Span),
    DroppedAfter(Span),
}

#[derive(Clone, Copy, Debug)]
pub enum Blocker {
    SpawnBlocking,
    BlockInPlace,
}
