//! What a task's panic does to the runtime or `LocalSet` that it is on.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::probe::Observer;

/// What follows when a task panics.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub enum UnhandledPanic {
    /// Its handle gives the panic, and other tasks run on.
    #[default]
    Ignore,
    /// Every other task is cancelled, later ones too, and `block_on` panics.
    ShutdownRuntime,
}

/// Blows when a task that it observes panics.
#[derive(Default)]
pub(crate) struct Fuse(AtomicBool);

impl Fuse {
    pub(crate) fn for_behaviour(behaviour: &UnhandledPanic) -> Option<Self> {
        matches!(behaviour, UnhandledPanic::ShutdownRuntime).then(Self::default)
    }

    pub(crate) fn is_blown(&self) -> bool {
        self.0.load(Relaxed)
    }
}

impl Observer for Fuse {
    fn panicked(&self) {
        self.0.store(true, Relaxed);
    }
}
