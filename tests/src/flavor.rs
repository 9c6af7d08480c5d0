//! Runs a test on each kind of runtime, and turns a hang into a failure.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{panic, thread};

use flyball::{Builder, Runtime};

/// How long a test waits before it calls something a hang. No passing test comes near it.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// A kind of runtime.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flavor {
    /// The current-thread runtime.
    CurrentThread,
    /// The multi-thread runtime with this many workers.
    Workers(usize),
}

impl Flavor {
    /// A builder of this kind.
    pub fn builder(self) -> Builder {
        match self {
            Self::CurrentThread => Builder::new_current_thread(),
            Self::Workers(count) => {
                let mut builder = Builder::new_multi_thread();
                builder.worker_threads(count);
                builder
            }
        }
    }

    /// A runtime of this kind with default settings.
    pub fn runtime(self) -> Runtime {
        self.builder().build().expect("the runtime should build")
    }

    /// How many tasks it can poll at once.
    pub fn workers(self) -> usize {
        match self {
            Self::CurrentThread => 1,
            Self::Workers(count) => count,
        }
    }
}

/// Runs `test` on a thread of its own, and fails if it outlasts [`PATIENCE`].
pub fn without_hanging(test: impl FnOnce() + Send + 'static) {
    let (running, ended) = mpsc::channel::<()>();
    let thread = thread::spawn(move || {
        let _running = running;
        test();
    });
    let hung = ended.recv_timeout(PATIENCE) == Err(RecvTimeoutError::Timeout);
    assert!(!hung, "the test hung");
    if let Err(payload) = thread.join() {
        panic::resume_unwind(payload);
    }
}

/// Calls `test` with the current-thread flavour, one worker and four workers.
pub fn on_each_flavor(test: fn(Flavor)) {
    each_flavor(test);
}

/// Blocks on `test` in a runtime of each flavour of [`on_each_flavor`].
pub fn in_each_flavor(test: impl AsyncFn(Flavor) + Copy + Send + 'static) {
    each_flavor(move |flavor| flavor.runtime().block_on(test(flavor)));
}

fn each_flavor(test: impl Fn(Flavor) + Copy + Send + 'static) {
    for flavor in [
        Flavor::CurrentThread,
        Flavor::Workers(1),
        Flavor::Workers(4),
    ] {
        println!("on {flavor:?}");
        without_hanging(move || test(flavor));
    }
}

/// Blocks until `condition` holds. Returns `false` if it has not within half of [`PATIENCE`].
#[must_use]
pub fn wait_until(mut condition: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !condition() {
        if start.elapsed() > PATIENCE / 2 {
            return false;
        }
        thread::sleep(Duration::from_micros(200));
    }
    true
}
