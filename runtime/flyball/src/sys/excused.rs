//! Time that a thread leaves out of whatever it is timing inside a poll: a local task or a request.

use std::cell::Cell;

use flyball_control::Nanos;

thread_local! {
    // It has no destructor, so a signal handler may use it.
    static EXCUSED: Cell<Nanos> = const { Cell::new(0) };
}

/// Leaves out time that was spent suspended, was skipped, or is counted elsewhere.
pub(crate) fn add(time: Nanos) {
    EXCUSED.set(EXCUSED.get().saturating_add(time));
}

/// All the time that has been left out on this thread.
pub(crate) fn total() -> Nanos {
    EXCUSED.get()
}
