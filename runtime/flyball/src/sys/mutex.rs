//! A mutex whose holder is not suspended. Any task may need the runtime's locks, and so may the
//! worker that would have to resume the holder.

use std::cell::Cell;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::compiler_fence;

thread_local! {
    static LOCKS_HELD: Cell<i32> = const { Cell::new(0) };
}

/// `LocalKey::set` and `with` are not always inlined, and this is on the poll path.
#[inline]
fn count(change: i32) {
    let _ = LOCKS_HELD.try_with(|held| held.set(held.get() + change));
}

/// Whether this thread holds one of the runtime's locks. A signal handler may ask.
#[cfg(any(target_os = "linux", flyball_loom))]
pub(super) fn is_holding() -> bool {
    LOCKS_HELD.get() > 0
}

/// A lock's guard, during which its thread is not suspended.
pub(crate) struct Held<G> {
    pub(super) guard: G,
    /// It is dropped after the guard.
    _unstoppable: Unstoppable,
}

/// Keeps its thread from being suspended. Besides locks, it covers the step from telling other
/// threads that a wake is on its way to sending it.
pub(crate) struct Unstoppable(PhantomData<*mut ()>);

impl Unstoppable {
    #[inline]
    pub(crate) fn new() -> Self {
        count(1);
        compiler_fence(SeqCst);
        Self(PhantomData)
    }
}

impl<G> Held<G> {
    #[inline(always)]
    pub(super) fn acquire(lock: impl FnOnce() -> Option<G>) -> Option<Self> {
        let _unstoppable = Unstoppable::new();
        lock().map(|guard| Self {
            guard,
            _unstoppable,
        })
    }
}

impl Drop for Unstoppable {
    #[inline]
    fn drop(&mut self) {
        compiler_fence(SeqCst);
        count(-1);
    }
}

impl<G: Deref> Deref for Held<G> {
    type Target = G::Target;

    #[inline]
    fn deref(&self) -> &G::Target {
        &self.guard
    }
}

impl<G: DerefMut> DerefMut for Held<G> {
    #[inline]
    fn deref_mut(&mut self) -> &mut G::Target {
        &mut self.guard
    }
}

pub(crate) type MutexGuard<'a, T> = Held<parking_lot::MutexGuard<'a, T>>;

/// Loom does not see it. One that is part of a protocol comes from [`sync`](super::sync).
#[derive(Debug, Default)]
pub(crate) struct Mutex<T>(parking_lot::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self(parking_lot::Mutex::new(value))
    }

    #[inline]
    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        Held::acquire(|| Some(self.0.lock())).expect("it waits for the lock")
    }

    #[cfg(not(flyball_loom))]
    #[inline]
    pub(crate) fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        Held::acquire(|| self.0.try_lock())
    }
}
