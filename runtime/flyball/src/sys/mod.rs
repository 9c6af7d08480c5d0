//! What the executor asks of the machine: time, locks, sleep, and control over threads.

pub(crate) mod alarm;
pub(crate) mod cgroup;
pub(crate) mod clock;
mod counter;
pub(crate) mod door;
pub(crate) mod excused;
pub(crate) mod memory;
#[cfg(flyball_loom)]
mod modelled_spin;
pub(crate) mod mutex;
pub(crate) mod poll_thread;
pub(crate) mod signal;
pub(crate) mod spin_lock;
pub(crate) mod sync;
pub(crate) mod table;
pub(crate) mod thread;
