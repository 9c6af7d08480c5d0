//! The workloads and their sizes. Their code is in `bodies/`.

/// A short job that repeats one operation of an executor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Workload {
    /// A task spawns 1,000 tasks and joins them, over and over.
    Spawn,
    /// 100 tasks call `yield_now` in a loop.
    Yield,
    /// Each task spawns the next and ends.
    Chain,
    /// 100 pairs of tasks pass a number to and fro over tokio's bounded channels.
    PingPong,
    /// 100 tasks each set a timeout, yield once under it, and cancel it.
    Timeout,
    /// A thread that is not the runtime's spawns tasks.
    SpawnOutside,
    /// A task starts 100 blocking jobs and joins them, over and over.
    SpawnBlocking,
    /// 10 loopback connections echo 64 bytes, with both ends on the runtime.
    TcpEcho,
}

impl Workload {
    /// The workloads that measure the executor alone, and that the headline figure covers.
    pub const HEADLINE: [Self; 5] = [
        Self::Spawn,
        Self::Yield,
        Self::Chain,
        Self::PingPong,
        Self::Timeout,
    ];

    /// How many operations one run performs: enough to take a few milliseconds.
    pub const fn operations(self) -> usize {
        match self {
            Self::Yield => 100_000,
            Self::Spawn | Self::Chain | Self::PingPong | Self::Timeout => 20_000,
            Self::SpawnOutside => 10_000,
            Self::SpawnBlocking | Self::TcpEcho => 1_000,
        }
    }

    pub(crate) fn crosses_threads(self) -> bool {
        matches!(self, Self::SpawnOutside | Self::SpawnBlocking)
    }
}
