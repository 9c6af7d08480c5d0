//! Loom's models of the runtime, which `cargo loom` runs. docs/loom.md describes each.
//!
//! A model runs real workers on loom's threads. A lost wake shows as a deadlock, and the
//! [`Rig`](rig::Rig) checks that every future is dropped once and that nothing leaks.

mod beside;
mod blocking;
mod gate;
mod hand_over;
mod migration;
mod parking;
mod preemption;
mod queue;
mod rig;
mod shutdown;
mod spin_lock;
mod task;
mod timers;
mod watchdog;

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::io::Write;
use std::sync::{Arc, Once};

use parking_lot::Mutex;

use crate::sys::sync::thread;

/// How often, at most, one execution switches out a thread that could go on. Each one more costs
/// about ten times as much. `LOOM_MAX_PREEMPTIONS` overrides it.
#[derive(Clone, Copy)]
enum Preemptions {
    One = 1,
    /// For the models with the most schedules, such as those with two workers or a standby.
    Two = 2,
    Three = 3,
}

/// An execution with more steps than this is taken to be a livelock.
const MOST_STEPS: usize = 5_000;

/// Loom's default stack is too small for the poll loop. It counts this in words.
pub(crate) const STACK_SIZE: usize = 32 * 1024;

/// Runs `model` under the schedules within `bound`, and checks that it gives each of `outcomes`
/// and no other. One that never comes means that the model no longer reaches its race.
fn explore<T: Ord + Debug + Send + 'static>(
    bound: Preemptions,
    outcomes: impl IntoIterator<Item = T>,
    model: impl Fn() -> T + Send + Sync + 'static,
) {
    exit_on_panic();
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(bound as usize);
    builder.max_branches = MOST_STEPS;
    let seen = Arc::new(Mutex::new(Vec::new()));
    let record = Arc::clone(&seen);
    builder.check(move || {
        let outcome = model();
        record.lock().push(outcome);
    });
    let seen = std::mem::take(&mut *seen.lock());
    println!("{} executions", seen.len());
    assert_eq!(
        BTreeSet::from_iter(seen),
        BTreeSet::from_iter(outcomes),
        "the outcomes seen, and those expected"
    );
}

/// As [`explore`], for a model that has one outcome.
fn check(bound: Preemptions, model: impl Fn() + Send + Sync + 'static) {
    explore(bound, [()], model);
}

/// The runtime contains panics, which would hide loom's reports, and a model that unwinds aborts
/// in its destructors. So the first panic ends the process.
fn exit_on_panic() {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        std::panic::set_hook(Box::new(|panic| {
            let test = std::thread::current();
            // `eprintln!` would go to the test harness, which gets no chance to print it.
            let _ = writeln!(
                std::io::stderr(),
                "\n{} {panic}",
                test.name().unwrap_or("a model")
            );
            std::process::exit(1);
        }));
    });
}

/// Starts a thread that is outside the runtime.
fn outsider<T: Send + 'static>(body: impl FnOnce() -> T + Send + 'static) -> thread::JoinHandle<T> {
    let builder = thread::Builder::new().stack_size(STACK_SIZE);
    builder.spawn(body).unwrap()
}
