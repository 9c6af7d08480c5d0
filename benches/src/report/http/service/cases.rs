//! The shapes of heavy work, and the ways to serve them.

use std::time::Duration;

use flyball_benches::Runtime;

use crate::http::connection::Route;
use crate::http::load::Calls;
use crate::http::server::Setup;

/// The number of background tasks, or of callers.
const CROWD: usize = 8;
const SHORT_POLL: Duration = Duration::from_micros(500);
const LONG_POLL: Duration = Duration::from_millis(5);
/// Half of the core.
const POOLED_CALLS_A_SECOND: u16 = 100;
const FAN_OUT_CALLERS: usize = 2;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Shape {
    /// 8 background tasks with 500 µs polls.
    ShortPolls,
    /// 8 background tasks with 5 ms polls.
    LongPolls,
    /// A 5 ms handler, with 8 callers.
    Handler,
    /// The same, on a new connection each time.
    Reconnect,
    /// 100 such calls a second, on the light requests' own connections.
    Pooled,
    /// A handler that spawns and awaits 32 tasks of 1 ms, with 2 callers.
    FanOut,
    /// A 5 ms `spawn_blocking`, with 8 callers, under FLYBALL_PREEMPT=all.
    Blocking,
}

impl Shape {
    pub fn name(self) -> &'static str {
        match self {
            Self::ShortPolls => "8 background tasks, 500 µs polls",
            Self::LongPolls => "8 background tasks, 5 ms polls",
            Self::Handler => "a 5 ms handler, 8 callers",
            Self::Reconnect => "a 5 ms handler, 8 callers that reconnect",
            Self::Pooled => "a 5 ms handler, on the light requests' pool",
            Self::FanOut => "a handler that spawns 32 × 1 ms, 2 callers",
            Self::Blocking => "a 5 ms spawn_blocking, 8 callers",
        }
    }

    pub fn setup(self, column: Column) -> Setup {
        let setup = match self {
            Self::ShortPolls => Setup::background(CROWD, SHORT_POLL),
            Self::LongPolls => Setup::background(CROWD, LONG_POLL),
            _ => Setup::default(),
        };
        Setup {
            niced: matches!(column, Column::Split | Column::SplitAgain),
            preempt_all: self == Self::Blocking,
            ..setup
        }
    }

    pub fn calls(self) -> Calls {
        match self {
            Self::ShortPolls | Self::LongPolls => Calls::None,
            Self::Handler => Calls::Callers(CROWD, Route::Compute),
            Self::Reconnect => Calls::Reconnecting(CROWD, Route::Compute),
            Self::Pooled => Calls::Pooled(POOLED_CALLS_A_SECOND, Route::Compute),
            Self::FanOut => Calls::Callers(FAN_OUT_CALLERS, Route::FanOut),
            Self::Blocking => Calls::Callers(CROWD, Route::Blocking),
        }
    }
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Column {
    /// The server as it is, on Flyball.
    Flyball,
    /// The server as it is, on tokio.
    Tokio,
    /// Tokio, with the heavy work moved by hand to a runtime at nice 19.
    Split,
    /// The same again. Its ratios to `split` are the noise of the method.
    SplitAgain,
}

impl Column {
    pub fn name(self) -> &'static str {
        match self {
            Self::Flyball => "flyball",
            Self::Tokio => "tokio",
            Self::Split => "split",
            Self::SplitAgain => "split-again",
        }
    }

    pub fn runtime(self) -> Runtime {
        match self {
            Self::Flyball => Runtime::Flyball,
            Self::Tokio | Self::Split => Runtime::Tokio,
            Self::SplitAgain => Runtime::TokioAgain,
        }
    }
}

/// What else is on the server's core.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Core {
    /// Nothing.
    Own,
    /// Another process, which is always busy.
    Shared,
    /// Nothing, but a control group holds the server to half of it.
    Quota,
}

impl Core {
    /// The other cases slow a run down, so by default they have one shape of each kind: background
    /// tasks and a handler.
    pub fn runs_by_default(self, shape: Shape) -> bool {
        self == Self::Own || matches!(shape, Shape::LongPolls | Shape::Handler)
    }
}

/// The other process on a shared core is a second server, with one background task and no load.
pub fn busy_process() -> Setup {
    Setup::background(1, LONG_POLL)
}
